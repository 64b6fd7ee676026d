"""Score the methods on unbalanced feeders, and write OUT/three_phase_accuracy.md.

The circuits are those of github.com/dss-extensions/electricdss-tst, in the folder ``opendss`` of
MLSE_PUBLIC_DATA. OpenDSS's solution is the truth, and every recipe has the defaults of its kind.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import mlse
from benchmarks.datasets import PACKAGE, digest
from benchmarks.markdown import table
from mlse.core.channels import TRUE
from mlse.evaluation.report.page import number, percent
from mlse.evaluation.scores import pool
from mlse.evaluation.voltages.static.allocation import ALLOCATION, load_allocation
from mlse.evaluation.voltages.static.baselines import NOMINAL, Baselines
from mlse.evaluation.voltages.static.scoring import score
from mlse.evaluation.voltages.static.voltages import VM, Truth, Voltages
from mlse.formats.outputs import atomic_file
from mlse.grid.feeders.feeder import feeder_of
from mlse.grid.power_flow import solve_power_flow

SCRIPTS = {
    "ieee13": "ieee13/IEEE13Nodeckt.dss",
    "ieee123": "ieee123/IEEE123Master.dss",
    "european-lv": "european-lv/Master.dss",
    "ieee8500": "ieee8500/Master-unbal.dss",
}
PARTS = (*SCRIPTS, "calmer", "means", "phases")
_HEADINGS = ("Circuit", "Split", "Method", "vm MAPE, %", "vm covered, %", "ok, %", "ms a scan")
_HOUSEHOLDS = {"shapes": "shuffled", "each_load_noise": 0.0}
_DAY, _LONGER, _WEEKS, _FIRST_WEEK = 24, 1.2, 5, 100
_DAYS = {"train": 28, "validation": 3, "test": 14}
_FEWER_DAYS = {"train": 14, "validation": 3, "test": 4}
_MEMORY = (
    "import sys, mlse; from benchmarks.speed.peak_memory import peak_bytes; "
    "mlse.load(sys.argv[1]).estimate(mlse.read_table(sys.argv[2])); print(peak_bytes())"
)


def simulated(circuit: str, out: Path, seed: int, **recipe):
    script = Path(os.environ["MLSE_PUBLIC_DATA"], "opendss", SCRIPTS[circuit]).resolve()
    motion = _HOUSEHOLDS if circuit == "european-lv" else {}
    recipe = {"kind": "feeder", "case": str(script), "seed": seed, "motion": motion} | recipe
    key = digest(PACKAGE / "simulation" / "feeder", recipe)
    return mlse.simulate(recipe, out / "datasets" / f"{circuit}-{key}")


def measured(scans):
    return scans[[name for name in scans if not name.endswith(TRUE)]]


def scored(scans, estimator, grid) -> tuple[str, ...]:
    """The last four cells of a row. With no estimator, they are the case's power flow's."""
    truth, readings, start = Truth.of(scans, grid), measured(scans), time.process_time()
    estimate = estimator and estimator.estimate(readings)
    spent = f"{1e3 * (time.process_time() - start) / len(scans):.0f}" if estimator else ""
    found = (
        Voltages.of(estimate, grid) if estimator else Baselines.of(grid).voltages(truth)[NOMINAL]
    )
    pooled = {(s.quantity, s.metric): s.value for s in pool(score(truth, found))}
    shares = (pooled.get(key, np.nan) for key in ((VM, "coverage"), ("state", "status_ok")))
    return number(pooled[VM, "mape"]), *map(percent, shares), spent


def with_longer_lines(grid):
    return feeder_of(grid.circuit.with_lines_scaled(_LONGER))


def few_meters(circuit: str, out: Path, seed: int, notes: list[str]) -> Iterator[tuple[str, ...]]:
    """Hourly scans of the head and of 10% of the customers."""
    is_large = circuit == "ieee8500"
    days = _FEWER_DAYS if is_large else _DAYS
    splits = {name: {"scans": _DAY * n, "groups": {"days": {}}} for name, n in days.items()}
    if circuit != "european-lv":
        splits["test-no-taps"] = {"reuse": "test", "meters": {"taps": False, "capacitors": False}}
    if not is_large:
        splits["test-all"] = {"reuse": "test", "meters": {"customers": 1.0}}
    data = simulated(circuit, out, seed, interval_s=3600, splits=splits)
    grid = mlse.read_grid(data.path / "grid.dss")
    gaps = solve_power_flow(grid).voltages - grid.circuit.voltage / grid.circuit.base_v
    notes.append(f"{circuit}: the power flow is within {np.abs(gaps).max():.0e} pu of OpenDSS's.")

    learned = mlse.train("learned-prior", data, grid=grid)
    shared = {
        ALLOCATION: load_allocation(grid),
        "completion": mlse.estimator("completion", grid=grid),
    }
    shared["learned-prior"] = learned
    methods = {"test": {NOMINAL: None} | shared, "test-no-taps": dict(shared)}
    unaided = mlse.train("learned-prior", data, grid=grid, settings={"source": "readings"})
    methods["test"]["source=readings"] = unaided
    if is_large:
        del methods["test-no-taps"]["completion"]
    else:
        wrong = mlse.train("learned-prior", data, grid=with_longer_lines(grid))
        methods["test"]["learned-prior, lines 20% too long"] = wrong
        methods["test-all"] = {
            "wls": mlse.estimator("wls", grid=grid),
            "wls, lines 20% too long": mlse.estimator("wls", grid=with_longer_lines(grid)),
        }
    for split in data.test_splits:
        scans = data.scenarios(split)[0].read()
        for name, estimator in methods[split].items():
            yield circuit, split, name, *scored(scans, estimator, grid)
    if is_large:
        notes.append(costs(learned, data, out))
    else:
        scans = on_a_wrong_phase(data.scenarios("test")[0].read())
        yield circuit, "test", "learned-prior, one wrong phase", *scored(scans, learned, grid)


def on_a_wrong_phase(scans):
    """The last voltmeter of a bus with three phases reads the next one."""
    read = [name for name in scans if ".vm_" in name and f"{name}.std" in scans]
    name = next(
        own for own in reversed(read) if all(f"{own[:-4]}{p}_pu{TRUE}" in scans for p in "abc")
    )
    other = f"{name[:-4]}{'bca'['abc'.index(name[-4])]}_pu"
    return scans.assign(**{name: scans[name] + scans[other + TRUE] - scans[name + TRUE]})


def calmer(out: Path, seed: int) -> Iterator[tuple[str, ...]]:
    """IEEE 123 with customers that move by 20%, where the default is 30%."""
    splits = {name: {"scans": _DAY * n, "groups": {"days": {}}} for name, n in _DAYS.items()}
    splits["test-no-taps"] = {"reuse": "test", "meters": {"taps": False}}
    motion = {"each_load_noise": 0.2}
    data = simulated("ieee123", out, seed, interval_s=3600, splits=splits, motion=motion)
    grid = mlse.read_grid(data.path / "grid.dss")
    methods = {NOMINAL: None, ALLOCATION: load_allocation(grid)}
    methods["learned-prior"] = mlse.train("learned-prior", data, grid=grid)
    for split in data.test_splits:
        scans = data.scenarios(split)[0].read()
        for name, estimator in methods.items():
            yield "ieee123, calmer", split, name, *scored(scans, estimator, grid)


def costs(model, data, out: Path) -> str:
    """``learned-prior`` beside OpenDSS's power flow, as the loads follow the test's head meter."""
    from opendssdirect import dss

    scans = measured(data.scenarios("test")[0].read()).head(2 * _DAY)
    head = scans.filter(regex=r"^branch\..*\.p_.*_mw$").sum(axis=1).abs()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'redirect "{data.path / "grid.dss"}"')
    dss.Text.Command("set maxiterations=200 maxcontroliter=200")
    dss.Solution.Solve()
    seconds = {}
    for mode in ("static", "off"):
        dss.Text.Command(f"set controlmode={mode}")
        start = time.process_time()
        for share in head / head.max():
            dss.Solution.LoadMult(share)
            dss.Solution.Solve()
        seconds[mode] = (time.process_time() - start) / len(scans)
    start = time.process_time()
    model.estimate(scans)
    ours = (time.process_time() - start) / len(scans)
    mlse.save(model, path := out / "ieee8500.mlse")
    mlse.write_table(scans, readings := out / "ieee8500.parquet")
    command = [sys.executable, "-c", _MEMORY, path, readings]
    peak = int(subprocess.run(command, capture_output=True, check=True).stdout)
    return (
        f"ieee8500: learned-prior takes {1e3 * ours:.0f} ms a scan and {peak / 1e9:.2f} GB. "
        f"That is {ours / seconds['static']:.2g} of OpenDSS's power flows with their controls "
        f"({1e3 * seconds['static']:.0f} ms), or {ours / seconds['off']:.2g} with the taps held "
        f"and its factor kept ({1e3 * seconds['off']:.1f} ms)."
    )


def means(out: Path, seed: int) -> Iterator[tuple[str, ...]]:
    """The head every 3 minutes, and all customers' 15-minute means 15 minutes late."""
    meters = {"customers": 1.0, "customer_mean_s": 900, "customer_delay_s": 900}
    splits = {
        "test": {"groups": {"day": {}}},
        "test-head": {"reuse": "test", "meters": {"customers": 0.0}},
    }
    data = simulated(
        "european-lv", out, seed, scans=480, interval_s=180, meters=meters, splits=splits
    )
    grid = mlse.read_grid(data.path / "grid.dss")
    late, head = (data.scenarios(split)[0].read() for split in splits)
    for name, scans, estimator in (
        (ALLOCATION, head, load_allocation(grid)),
        ("completion, the head alone", head, mlse.estimator("completion", grid=grid)),
        ("completion", late, mlse.estimator("completion", grid=grid)),
        ("wls", late, mlse.estimator("wls", grid=grid)),
    ):
        yield "european-lv", "late means", name, *scored(scans, estimator, grid)


def phases(circuit: str, out: Path, seed: int) -> str:
    """Weeks of all customers' voltages every 15 minutes, each with its own 10% on a wrong phase."""
    splits = {"test": {"groups": {"week": {}}}}
    meters = {"customers": 1.0, "customer_powers": "none"}
    right = mislabelled = others = moved_others = findings = spent = 0
    for own in range(seed * _WEEKS, (seed + 1) * _WEEKS):
        recipe = {"scans": 672, "wrong_phase": 0.1, "meters": meters, "splits": splits}
        data = simulated(circuit, out, _FIRST_WEEK + own, **recipe)
        scans, start = measured(data.scenarios("test")[0].read()), time.process_time()
        found = mlse.audit(scans, data.path / "grid.dss").table
        spent += time.process_time() - start
        moves = found[found["kind"] == "phase"].itertuples()
        moved = {row.element.split(".")[1]: "abc"[int(row.estimate) - 1] for row in moves}
        wrong = {entry["bus"]: entry["true"] for entry in data.card["wrong_phase"]}
        right += sum(moved.get(bus) == phase for bus, phase in wrong.items())
        mislabelled, others = mislabelled + len(wrong), others + data.card["customers"] - len(wrong)
        moved_others += len(moved.keys() - wrong)
        findings += found[found["kind"] != "phase"]["finding"].nunique()
    return (
        f"{circuit}, {_WEEKS} weeks: audit puts {right} of {mislabelled} mislabelled customers "
        f"right, moves {moved_others} of the {others} others, and has {findings} other findings, "
        f"in {spent / _WEEKS:.0f} s a week."
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.three_phase_accuracy", description=__doc__
    )
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args(arguments)
    if not Path(os.environ.get("MLSE_PUBLIC_DATA", ""), "opendss").is_dir():
        print("Skipped: MLSE_PUBLIC_DATA names no folder with opendss/ in it.", file=sys.stderr)
        return
    rows, notes, text = [], [], ""
    for part in given.only:
        if part == "phases":
            notes.append(phases("european-lv", given.out, given.seed))
        elif part in ("calmer", "means"):
            rows += (calmer if part == "calmer" else means)(given.out, given.seed)
        else:
            rows += few_meters(part, given.out, given.seed, notes)
        text = "\n\n".join([table(_HEADINGS, rows), *notes])
        with atomic_file(given.out / "three_phase_accuracy.md") as temporary:
            temporary.write_text(text + "\n", "utf-8")
    print(text)


if __name__ == "__main__":
    main()

"""Score inertia-swing and inertia-event on nonlinear runs, and write OUT/inertia_swing.md."""

import argparse
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

import andes
import numpy as np
import pandas as pd

import mlse
from benchmarks.datasets import simulated
from benchmarks.markdown import table
from benchmarks.peers.tops_ambient import tops_table
from mlse.core.channels import TRUE
from mlse.formats.dataset import Dataset
from mlse.formats.outputs import atomic_file
from mlse.formats.toml import write_toml
from mlse.metrics.intervals import Z_95

HEADINGS = (
    "Runs",
    "Machine windows",
    "`ok`, %",
    "Error, %",
    "Baseline, %",
    "Coverage, %",
    "Most σ",
)
TYPICAL_H_S = 5.0
"""The baseline is this H on the machine's rating, which the method itself is not told."""
UNUSED = ("train", "validation")
ONLY_MACHINES = {
    f"splits.{split}.groups.{group}.count": 0
    for split, group in (
        *((split, group) for split in UNUSED for group in ("hidden", "machines")),
        *(("test", "day"), ("test-hidden", "hidden")),
    )
}


def swing_scores(tables: Iterable[pd.DataFrame], frequency_hz: float, **settings) -> list[str]:
    """Over every running machine's windows that have a value. "Most σ" is of those that are ok."""
    method = mlse.estimator("inertia-swing", frequency_hz=frequency_hz, **settings)
    rows, runs, spent, seconds = [], 0, 0.0, 0.0
    for recording in tables:
        start = time.process_time()
        result = method.estimate(recording.drop(columns=recording.filter(like=TRUE).columns))
        spent, runs = spent + time.process_time() - start, runs + 1
        seconds, found, truth = (
            seconds + recording["time"].iloc[-1],
            result.to_table(),
            recording.iloc[-1],
        )
        for name in result.values:
            machine = name.rpartition(".")[0]
            if truth[name + TRUE] > 0:
                own = found[name], found[f"{name}.std"], found[f"{machine}.status"] == "ok"
                known = truth[name + TRUE], truth[f"{machine}.h_s{TRUE}"]
                rows += [(*each, *known) for each in zip(*own, strict=True)]
    value, std, ok, true, h_s = np.array(rows, float).T
    given, error = np.isfinite(value), np.abs(value - true)
    return [
        str(runs),
        str(len(rows)),
        f"{100 * ok.mean():.0f}",
        f"{100 * (error / true)[given].mean():.1f}",
        f"{100 * np.abs(TYPICAL_H_S / h_s - 1)[given].mean():.0f}",
        f"{100 * (error <= Z_95 * std)[given].mean():.1f}",
        f"{(error / std)[ok > 0].max():.1f}",
        f"{seconds / spent:,.0f}",
    ]


def _lagged(recording: pd.DataFrame, pattern: str) -> pd.DataFrame:
    """Some channels through a first-order lag of 0.1 s."""
    cells = recording.filter(regex=rf"^gen\..*\.({pattern})$").astype(float)
    s = 2j * np.pi * np.fft.rfftfreq(2 * len(cells), recording["time"].diff().median())[:, None]
    spectrum = np.fft.rfft(np.vstack([cells, cells[::-1]]), axis=0) / (1 + 0.1 * s)
    late = np.fft.irfft(spectrum, axis=0)[: len(cells)]
    return recording.assign(**dict(zip(cells, late.T, strict=True)))


def _from_next_bus(recording: pd.DataFrame) -> pd.DataFrame:
    return recording.assign(**{f"gen.{m}.f_hz": recording[f"bus.{b}.f_hz"] for m, b in NEXT_BUS})


def _from_another(recording: pd.DataFrame, quantity: str) -> pd.DataFrame:
    """Every second machine alone, with one channel of a machine that is left out."""
    kept = recording.filter(regex=r"^(time|gen\.3[02468]\.)")
    others = {f"gen.{m}.{quantity}": recording[f"gen.{m + 1}.{quantity}"] for m in range(30, 40, 2)}
    return kept.assign(**others)


NEXT_BUS = tuple(zip(range(30, 40), (2, 6, 10, 19, 20, 22, 23, 25, 29, 1), strict=True))
FAULTS = {
    "f lags by 0.1 s": partial(_lagged, pattern="f_hz"),
    "P and Q lag by 0.1 s": partial(_lagged, pattern="p_mw|q_mvar"),
    "f from the next bus": _from_next_bus,
    "V from another plant": partial(_from_another, quantity="vm_pu"),
    "f from another plant": partial(_from_another, quantity="f_hz"),
}
"""What nobody states, on IEEE 39."""
FAULTY_RUNS = 30


def read(dataset: Dataset, split: str) -> Iterator[pd.DataFrame]:
    return (scenario.read() for scenario in dataset.scenarios(split))


def stock_case(out: Path, runs: int, jobs: int) -> Dataset:
    """ANDES's ieee39_full as it comes, but for the inertias, which are drawn."""
    noisy = {"reuse": "test", "sensors": {"noise_levels": [10]}}
    splits = {"test": {"groups": {"stock": {"count": runs}}}, "test-noisy": noisy}
    recipe = {
        "kind": "ambient",
        "case": andes.get_case("ieee39/ieee39_full.xlsx"),
        "splits": splits,
    }
    with tempfile.TemporaryDirectory() as folder:
        write_toml(recipe, path := Path(folder, "stock.toml"))
        return mlse.simulate(path, out / "datasets" / f"ieee39-stock-{runs}", jobs=jobs)


def swing_rows(out: Path, runs: int, jobs: int) -> Iterator[list[str]]:
    renewables = simulated("ieee39-renewables", ONLY_MACHINES, out, jobs)
    yield ["`ieee39-renewables`", *swing_scores(read(renewables, "test-machines"), 60)]
    for label, fault in FAULTS.items():
        tables = map(fault, islice(read(renewables, "test-machines"), FAULTY_RUNS))
        yield [f"The same, {label}", *swing_scores(tables, 60)]
    stock = stock_case(out, 16, jobs)
    yield ["ANDES's stock `ieee39_full`", *swing_scores(read(stock, "test"), 60)]
    yield ["The same, ten times the noise", *swing_scores(read(stock, "test-noisy"), 60)]
    for label, case, torques in (
        ("TOPS, IEEE 39", "ieee39", {}),
        ("TOPS, Kundur's two areas", "k2a", {}),
        ("The same, with turbine noise of 0.1% to 1%", "k2a", {"G1": 1e-3, "G2": 3e-3, "G3": 1e-2}),
    ):
        tables = [tops_table(seed, case, torques=torques) for seed in range(100, 100 + runs)]
        yield [label, *swing_scores(tables, tables[0].attrs["settings"]["frequency_hz"])]


def event_rows(out: Path, jobs: int) -> Iterator[list[str]]:
    """On generator trips, with the terminals and no rating."""
    trips = simulated("ieee39-trips", {}, out, jobs)
    rated = {"machines": {name: {"mva": m["mva"]} for name, m in trips.card["machines"].items()}}
    for label, split, settings in (
        ("Terminals and ratings", "test-trips", rated),
        ("The same, ten times the noise", "test-trips-noisy", rated),
        ("Terminals, no rating", "test-trips", {}),
        ("Frequency and size alone", "test-trips", {"inputs": "frequency"}),
    ):
        method, name = (
            mlse.estimator("inertia-event", settings, frequency_hz=60),
            "system.all.energy_mws",
        )
        rows = []
        for scenario in trips.scenarios(split):
            recording = scenario.read()
            result = method.for_scenario(scenario.card).estimate(recording)
            rows.append(
                (result.values[name][0], result.std[name][0], recording[name + TRUE].iloc[-1])
            )
        value, std, true = np.transpose(rows)
        error = np.abs(value - true)
        figures = (error / true).mean(), (error / true).max(), (error <= Z_95 * std).mean()
        yield [label, *(f"{100 * figure:.1f}" for figure in figures)]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.inertia_swing", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--runs", type=int, default=6, help="of each of TOPS's cases")
    parser.add_argument("--jobs", type=int, default=2, help="for simulating")
    given = parser.parse_args(arguments)
    swing = [*swing_rows(given.out, given.runs, given.jobs)]
    parts = (
        "# Inertia with no training",
        "## inertia-swing",
        "Each running machine's energy from one 60 s window. The targets are an error of 4.5% at "
        "most, a coverage of 92% to 98%, and no `ok` window over 4σ off.",
        table(("Grid", *HEADINGS, "Times real time"), swing),
        "## inertia-event",
        table(
            ("Inputs", "Error, %", "Worst, %", "Coverage, %"), [*event_rows(given.out, given.jobs)]
        ),
    )
    with atomic_file(given.out / "inertia_swing.md") as temporary:
        temporary.write_text(text := "\n\n".join(parts) + "\n", "utf-8")
    print(text)
    return 0


if __name__ == "__main__":
    sys.exit(main())

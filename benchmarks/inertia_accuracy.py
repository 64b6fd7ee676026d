"""Score inertia-net and inertia-swing on nonlinear runs, and write OUT/inertia_accuracy.md."""

import argparse
import multiprocessing
import sys
import time
import tracemalloc
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mlse
from benchmarks import inertia_elsewhere
from benchmarks.datasets import simulated
from benchmarks.markdown import table
from benchmarks.speed.peak_memory import peak_bytes
from benchmarks.targets import Target
from mlse.core.channels import TIME
from mlse.core.results import Status
from mlse.evaluation.inertia.scoring import LEVELS, Windows
from mlse.evaluation.scoring import without_truth
from mlse.formats.dataset import Dataset, open_dataset
from mlse.formats.outputs import atomic_file
from mlse.metrics.intervals import Z_95

COVERAGE, TRAINING_GB, SPEED = Target(92, 98), Target(most=6), Target(least=1000)
SIGMAS, NONE = Target(most=4), (np.inf,) * 3
RENEWABLES = "ieee39-renewables"
GOALS = {
    RENEWABLES: {
        "test-machines": (2, 3, 3.5),
        "test-machines-half": (5, 7, np.inf),
        "test-hidden": (5, np.inf, np.inf),
    },
    "ieee14-inertia": {},
    "ieee39-inertia": {},
    "ieee118-inertia": {},
}
"""By recipe and split, the most mean absolute percentage error of each level."""
SWING_GOAL = (np.inf, np.inf, 4.5)
ELSEWHERE_RUNS = {"tops": 16, "stock": 24, "stock-inertia": 12}
HEADINGS = {
    "Accuracy": (
        *("Recipe", "Split", "Method", "Runs", "Error, %", "Training mean, %", "Known units, %"),
        *("Coverage, %", "`ok` / `degraded`"),
    ),
    "Other simulators": ("Runs of", "Method", "Runs", "Error, %", "`ok`", "Most σ off, if `ok`"),
    "Cost": (
        *("Recipe", "Training runs", "Training, CPU s", "Training, GB"),
        *("Recording, h", "Times real time", "MB for a tenth / for all"),
    ),
}


class Cost(NamedTuple):
    cpu_s: float
    peak_bytes: float


def train(dataset: Path, path: Path) -> Cost:
    mlse.save(mlse.train("inertia-net", dataset), path)
    return Cost(time.process_time(), peak_bytes())


def train_apart(dataset: Path, path: Path) -> Cost:
    """In a fresh process, whose time and memory are the training's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(train, dataset, path).result()


def estimated(estimator: Any, tables: Iterable[pd.DataFrame]) -> list[Windows]:
    return [Windows.of(each, estimator.estimate(without_truth(each))) for each in tables]


def by_level(parts: Sequence[Windows], figure: Any) -> list[float]:
    """The mean in per cent of a figure of the errors, truths and standard deviations, for each
    level. It is over the running elements that have an estimate, whatever the status."""
    cells = defaultdict(list)
    for part in parts:
        errors, truth = part.values - part.truth, np.where(part.truth > 0, part.truth, np.nan)
        figures = figure(np.abs(errors), truth, part.std)
        for level in LEVELS:
            cells[level] += figures[part.at(level) & np.isfinite(errors + truth)].tolist()
    return [100 * np.mean(cells[level]) if cells[level] else np.nan for level in LEVELS]


def mape(parts: Sequence[Windows]) -> list[float]:
    return by_level(parts, lambda errors, truth, _: errors / truth)


def scores(model: Any, parts: Sequence[Windows], card: Any, goals: Sequence[float]) -> list[str]:
    areas = {name: entry["area"] for name, entry in card["machines"].items()}
    statuses = np.concatenate([part.status for part in parts])
    covered = by_level(parts, lambda errors, _, std: errors <= Z_95 * std)
    return [
        str(len(parts)),
        _judged(mape(parts), [Target(most=goal) for goal in goals], ".1f"),
        _judged(mape([part.with_constants(model.training_means) for part in parts]), [], ".0f"),
        _judged(mape([part.known_units(areas) for part in parts])[:2], [], ".1f"),
        _judged(covered, [COVERAGE] * len(LEVELS), ".0f"),
        " / ".join(str((statuses == status).sum()) for status in (Status.OK, Status.DEGRADED)),
    ]


def accuracy(name: str, model: Any, dataset: Dataset) -> Iterator[list[str]]:
    for split in dataset.test_splits:
        tables = [scenario.read() for scenario in dataset.scenarios(split)]
        goals = GOALS[name].get(split, NONE)
        found = scores(model, estimated(model, tables), dataset.card, goals)
        yield [name, split, model.method, *found]
        if name == RENEWABLES and split in ("test-machines", "test-hidden"):
            found = scores(model, estimated(_swing(), tables), dataset.card, SWING_GOAL)
            yield [name, split, "inertia-swing", *found]


def elsewhere(model: Any) -> Iterator[list[str]]:
    for source, label in inertia_elsewhere.SOURCES.items():
        tables = list(inertia_elsewhere.tables(source, ELSEWHERE_RUNS[source]))
        for estimator in (model, _swing()):
            results = [estimator.estimate(without_truth(each)) for each in tables]
            parts = list(map(Windows.of, tables, results))
            trusted = list(map(_trusted, parts, results))
            z = [
                (np.abs(p.values - p.truth) / p.std)[ok]
                for p, ok in zip(parts, trusted, strict=True)
            ]
            count = sum(map(np.count_nonzero if estimator is not model else np.any, trusted))
            yield [
                *(label, estimator.method, str(len(parts)), _judged(mape(parts), [], ".1f")),
                f"{count} {'windows' if estimator is model else 'machines'}",
                _judged([np.concatenate(z).max()], [SIGMAS], ".1f") if count else "–",
            ]


def _trusted(part: Windows, result: Any) -> np.ndarray:
    """The cells that are ``ok``: by their machine's own status, if the method gives one."""
    rows = result.to_table()
    statuses = [rows.get(c.rpartition(".")[0] + ".status", rows["status"]) for c in part.channels]
    return np.column_stack(statuses) == "ok"


def _swing() -> Any:
    return mlse.estimator("inertia-swing", frequency_hz=60)


def long_recording(
    model: Any, dataset: Dataset, hours: float, targets: Sequence[Target]
) -> list[str]:
    """One test run, repeated: its speed, and the memory that a tenth of it and all of it take."""
    rate, run = model.record.frame_rate, dataset.scenarios("test")[0].read()
    piece = pd.concat([without_truth(run)] * 10, ignore_index=True)
    count = max(round(hours * 3600 * rate / len(piece)), 20)

    def pieces(count: int) -> Iterator[pd.DataFrame]:
        for first in range(0, count * len(piece), len(piece)):
            yield piece.assign(**{TIME: np.arange(first, first + len(piece)) / rate})

    peaks = []
    for length in (count // 10, count):
        tracemalloc.start()
        list(model.estimate_parts(pieces(length)))
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    start = time.process_time()
    list(model.estimate_parts(pieces(count)))
    spent, seconds = time.process_time() - start, count * len(piece) / rate
    return [
        f"{seconds / 3600:.3g}",
        _judged([seconds / spent], targets, ",.0f"),
        _judged(peaks, [], ".0f"),
    ]


def measure(name: str, given: argparse.Namespace) -> Iterator[tuple[str, list[str]]]:
    """A recipe's rows, each with its table's title."""
    if given.run:
        dataset, path = open_dataset(given.run / "dataset"), given.run / "model.mlse"
    else:
        dataset, path = (
            simulated(name, {}, given.out, given.jobs),
            given.out / f"models/{name}.mlse",
        )
    cost = Cost(np.nan, np.nan)
    if not (given.run and path.exists()):
        path.parent.mkdir(parents=True, exist_ok=True)
        cost = train_apart(dataset.path, path)
    model = mlse.load(path)
    yield from (("Accuracy", row) for row in accuracy(name, model, dataset))
    if name == RENEWABLES:
        yield from (("Other simulators", row) for row in elsewhere(model))
    training = (
        _judged([cost.cpu_s], [], ".0f"),
        _judged([cost.peak_bytes / 1e9], [TRAINING_GB], ".1f"),
    )
    runs = str(len(dataset.scenarios("train")))
    speed = long_recording(model, dataset, given.hours, [SPEED] * (name == "ieee118-inertia"))
    yield "Cost", [name, runs, *training, *speed]


def as_markdown(rows: dict[str, list[list[str]]]) -> str:
    parts = [
        "# Inertia from ambient data",
        "Mean absolute percentage error of the energy from 60 s windows, for system / area / "
        f"running machine. The targets are {COVERAGE.text()}% for the coverage of the 95% "
        f"intervals, {TRAINING_GB.text()} GB for training, and {SPEED.text()} times real time on "
        "one core for IEEE 118. The recording comes in pieces from memory.",
    ]
    for title, own in rows.items():
        parts += [f"## {title}", table(HEADINGS[title], own)]
    return "\n\n".join(parts) + "\n"


def _judged(figures: Sequence[float], targets: Sequence[Target], form: str) -> str:
    missed = any(np.isfinite(f) and not t.met_by(f) for t, f in zip(targets, figures, strict=False))
    text = " / ".join(format(figure, form) if np.isfinite(figure) else "–" for figure in figures)
    return text + " (missed)" * missed


def main(arguments: Sequence[str] | None = None) -> int:
    """A missed target is only reported."""
    parser = argparse.ArgumentParser("python -m benchmarks.inertia_accuracy", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--only", choices=list(GOALS))
    parser.add_argument("--run", type=Path, help="the folder of `mlse run` of that one recipe")
    parser.add_argument("--hours", type=float, default=2.0, help="of the long recording")
    parser.add_argument("--jobs", type=int, default=2, help="for simulating")
    given = parser.parse_args(arguments)
    if given.run and not given.only:
        parser.error("--run needs --only")

    rows = defaultdict(list)
    for name in [given.only] if given.only else GOALS:
        for title, row in measure(name, given):
            rows[title].append(row)
            with atomic_file(given.out / "inertia_accuracy.md") as temporary:
                temporary.write_text(as_markdown(rows), "utf-8")
    print(as_markdown(rows))
    return 0


if __name__ == "__main__":
    sys.exit(main())

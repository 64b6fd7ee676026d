"""Time every benchmark beside its peer, print the figures, and write OUT/bench.json."""

import argparse
import json
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

import mlse
from benchmarks import markdown
from benchmarks.speed import (
    fase,
    few_meters,
    generators,
    growth,
    inertia,
    start,
    static,
    stream,
    tables,
    three_phase,
    topology,
    workers,
)
from benchmarks.speed.timing import DisagreementError, Figure, Options
from mlse.formats.outputs import atomic_file

Benchmark = Callable[[Options], Iterable[Figure]]

FAMILIES: dict[str, Mapping[str, Benchmark]] = {
    "generators": generators.BENCHMARKS,
    "static": static.BENCHMARKS,
    "few-meters": few_meters.BENCHMARKS,
    "three-phase": three_phase.BENCHMARKS,
    "fase": fase.BENCHMARKS,
    "topology": topology.BENCHMARKS,
    "inertia": inertia.BENCHMARKS,
    "stream": stream.BENCHMARKS,
    "growth": growth.BENCHMARKS,
    "start": start.BENCHMARKS,
    "tables": tables.BENCHMARKS,
    "workers": workers.BENCHMARKS,
}


def main(
    arguments: Sequence[str] | None = None,
    families: Mapping[str, Mapping[str, Benchmark]] = FAMILIES,
) -> int:
    """The exit status is 1 if any answers disagree. A missed target is only reported."""
    benchmarks = {f"{f}.{name}": run for f, own in families.items() for name, run in own.items()}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--only", nargs="+", choices=[*families, *benchmarks], default=families)
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, help="for simulation")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args(arguments)
    if min(given.jobs, given.repeats) < 1:
        parser.error("--jobs and --repeats must be 1 or more")
    options = Options(given.out, given.jobs, given.repeats)

    figures: list[Figure] = []
    faults = []
    torch.set_num_threads(1)
    for name, run in benchmarks.items():
        if name in given.only or name.partition(".")[0] in given.only:
            print(f"Running {name}", file=sys.stderr)
            try:
                with threadpool_limits(1):
                    figures += list(run(options))
            except DisagreementError as error:
                faults.append(f"{name}: {error}")

    print(markdown.table(("name", "ratio", "target", "CPU time or memory"), map(_row, figures)))
    with atomic_file(options.out / "bench.json") as path:
        path.write_text(json.dumps({f.name: f.ratio for f in figures}, indent=1) + "\n", "utf-8")
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


def _row(figure: Figure) -> tuple[str, ...]:
    verdict = ""
    if figure.target is not None:
        met = figure.target.met_by(figure.ratio)
        verdict = f"{figure.target.text()}: {'met' if met else 'MISSED'}"
    ratio = f"{figure.ratio:.0f}" if figure.ratio >= 100 else f"{figure.ratio:.3g}"
    return figure.name, ratio, verdict, figure.detail


if __name__ == "__main__":
    try:
        sys.exit(main())
    except mlse.Error as error:
        print(error, file=sys.stderr)
        sys.exit(2)

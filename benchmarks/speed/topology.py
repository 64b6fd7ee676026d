"""Whether ``topology`` keeps up with PMUs, frame by frame and in constant memory."""

import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import mlse
from benchmarks.datasets import simulated
from benchmarks.speed.timing import Figure, Options, cpu_seconds
from benchmarks.targets import Target
from mlse.formats.builtin import locate
from mlse.formats.toml import read_toml

_SPLIT, _RATE = "test-switching", 30


def switching(substations: int, options: Options) -> tuple[Path, pd.DataFrame]:
    """The layout of IEEE 14 or 118, and frames in which breakers move and all are reported."""
    recipe = f"ieee{substations}-substations"
    settings = {
        **{f"splits.{split}.count": 0 for split in read_toml(locate("datasets", recipe))["splits"]},
        f"splits.{_SPLIT}.count": 1,
        f"splits.{_SPLIT}.groups.cases.cases": 4,
        f"splits.{_SPLIT}.sensors.telemetry_share": 1,
    }
    data = simulated(recipe, settings, options.out, options.jobs)
    return data.path / "layout.toml", data.scenarios(_SPLIT)[0].read().filter(regex=r"(?<!\.true)$")


def real_time(options: Options) -> Iterator[Figure]:
    layout, table = switching(118, options)
    estimator, frames = mlse.estimator("topology", layout=layout), table.to_dict("records")

    def run(count: int = len(frames)) -> None:
        state = estimator.initial_state()
        for frame in frames[:count]:
            state, _ = estimator.step(state, frame)

    seconds = cpu_seconds({"step": run}, options.repeats)["step"] / len(frames)
    detail = f"a frame of {len(estimator.layout.nodes)} nodes through step: {1e3 * seconds:.3g} ms"
    yield Figure(
        "topology_118_substations_vs_real_time", 1 / _RATE / seconds, detail, Target(least=1)
    )

    peaks = []
    for count in (len(frames) // 10, len(frames)):
        tracemalloc.start()
        run(count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    detail = f"{peaks[1] / 1e6:.2g} MB at most over {len(frames)} frames"
    yield Figure("topology_memory_10x_frames", peaks[1] / peaks[0], detail)


BENCHMARKS = {"real-time": real_time}

"""How soon the command answers, beside importing torch."""

import resource
import subprocess
import sys
from collections.abc import Iterator
from statistics import median

from benchmarks.speed.timing import Figure, Options
from benchmarks.targets import Target


def _seconds(*words: str) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *words], check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def help_time(options: Options) -> Iterator[Figure]:
    pairs = [
        (_seconds("-m", "mlse", "--help"), _seconds("-c", "import torch"))
        for _ in range(1 + options.repeats)
    ]
    ours, theirs = map(median, zip(*pairs[1:], strict=True))
    detail = f"mlse --help {ours:.2f} s; import torch {theirs:.2f} s"
    yield Figure("help_vs_import_torch", ours / theirs, detail, Target(most=0.5))


BENCHMARKS = {"help": help_time}

"""A real Dask scheduler and workers, which listen on this machine's loopback address alone."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

# Each has a small HTTP server even with no dashboard. Port 0 is any free one.
_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
_START_S = 120


class Scheduler(NamedTuple):
    address: str
    process: subprocess.Popen


@contextmanager
def scheduler(folder: Path, environment: Mapping[str, str] | None = None) -> Iterator[Scheduler]:
    """``folder`` gets its log."""
    file = folder / "scheduler.json"
    arguments = ("scheduler", "--port", "0", "--scheduler-file", str(file.absolute()))
    with _dask(arguments, folder, environment) as process:
        deadline = time.monotonic() + _START_S
        while not (file.exists() and file.read_text().rstrip().endswith("}")):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"The scheduler did not start. See {folder / 'dask.log'}.")
            time.sleep(0.05)
        yield Scheduler(json.loads(file.read_text())["address"], process)


@contextmanager
def worker(
    address: str, folder: Path, *options: str, environment: Mapping[str, str] | None = None
) -> Iterator[subprocess.Popen]:
    """It may take some seconds yet to join."""
    arguments = ("worker", address, "--local-directory", str(folder.absolute()), *options)
    with _dask(arguments, folder, environment) as process:
        yield process


@contextmanager
def _dask(
    arguments: tuple[str, ...], folder: Path, environment: Mapping[str, str] | None
) -> Iterator[subprocess.Popen]:
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        log = stack.enter_context((folder / "dask.log").open("a"))
        process = subprocess.Popen(
            [sys.executable, "-m", "dask", *arguments, *_LOOPBACK],
            cwd=folder,
            env={**os.environ, **(environment or {})},
            stdout=log,
            stderr=log,
        )
        stack.enter_context(process)
        # A nanny's worker, and a worker's processes, end with their parent.
        stack.callback(process.kill)
        yield process

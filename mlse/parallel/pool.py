"""What the map asks of a set of workers, and the set on this machine."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import Protocol

from mlse.parallel.processes import Processes, Reply


class Pool(Protocol):
    """Workers that all call one function."""

    def size(self) -> int:
        """How many tasks it can run at once, for now. Raises if it is of no more use."""

    def has_room(self) -> bool: ...

    def start(self, item: bytes) -> Future[Reply]:
        """Only after ``has_room`` has said so."""


@contextmanager
def local_pool(jobs: int, function: bytes) -> Iterator[Pool]:
    with ThreadPoolExecutor(jobs) as threads, closing(Processes()) as processes:
        yield _LocalPool(jobs, function, threads, processes)


class _LocalPool:
    def __init__(
        self, jobs: int, function: bytes, threads: ThreadPoolExecutor, processes: Processes
    ) -> None:
        self._jobs, self._function = jobs, function
        self._threads, self._processes = threads, processes
        self._running: list[Future[Reply]] = []

    def size(self) -> int:
        return self._jobs

    def has_room(self) -> bool:
        self._running = [task for task in self._running if not task.done()]
        return len(self._running) < self._jobs

    def start(self, item: bytes) -> Future[Reply]:
        self._running.append(
            self._threads.submit(self._processes.call, "map", self._function, item)
        )
        return self._running[-1]

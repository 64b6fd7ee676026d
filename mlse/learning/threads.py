"""One thread for a fit in torch."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from mlse.numerics.threads import one_thread


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """The matrices are small, and one thread makes the result the same on any number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with one_thread():
            yield
    finally:
        torch.set_num_threads(threads)

"""The part of mlse that lives in a Dask worker. It only hands tasks to processes."""

from threading import Lock

from mlse.parallel.processes import Processes, Reply

_lock = Lock()
_by_code: dict[str, Processes] = {}


def call(code: str, name: str, function: bytes, item: bytes) -> Reply:
    """``code`` is the installed code's checksum. Processes from before an upgrade are stopped."""
    with _lock:
        if code not in _by_code:
            while _by_code:
                _by_code.popitem()[1].close()
            _by_code[code] = Processes()
        processes = _by_code[code]
    return processes.call(name, function, item)

"""Making an ANDES system. The first on a machine generates code, into the user's home folder."""

import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import andes
from andes.utils.paths import get_pycode_path

from mlse.core.errors import OutputError


def new_system(file: Path | None = None) -> Any:
    _generate_once()
    return andes.System(file and str(file), default_config=True, no_output=True)


@cache
def _generate_once() -> None:
    """Fresh workers often share a home, where each would read the others' half-written files."""
    folder = Path(get_pycode_path())
    if sys.platform == "win32" or _is_generated(folder):
        return
    import fcntl

    try:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "mlse.lock").open("a") as lock:
            # Some network file systems have no locks.
            with suppress(OSError):
                fcntl.lockf(lock, fcntl.LOCK_EX)
            if not _is_generated(folder):
                # If it is there, it was cut off, or is another version's.
                (folder / "__init__.py").unlink(missing_ok=True)
                andes.System(default_config=True, no_output=True)
    except OSError as error:
        raise OutputError(
            f"{folder}: ANDES cannot keep its generated code there: {error.strerror or error}. "
            "Make room, or set HOME to a folder that can be written."
        ) from None


def _is_generated(folder: Path) -> bool:
    """ANDES writes this file last, and ends it with an empty line."""
    try:
        text = (folder / "__init__.py").read_text()
    except OSError:
        return False
    return text.startswith(f"__version__ = '{andes.__version__}'") and text.endswith("NOQA\n\n")

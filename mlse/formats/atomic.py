"""Writing so that a failure leaves nothing half made, and nothing of the user's is lost."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mlse.core.errors import OutputError


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a hidden temporary path, which takes the place of ``path`` if the block succeeds."""
    with _temporary_in(path.parent, path) as temporary:
        try:
            yield temporary
            _flush(temporary)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def atomic_files(folder: Path, first: str = "") -> Iterator[Path]:
    """Yield an empty hidden folder, whose files move into ``folder`` if the block succeeds.

    Other files in ``folder`` stay as they are. A process that is killed among the moves leaves some
    files missing, but never new ones beside old ones. ``first`` names one that is never missing.
    """
    with _temporary_in(folder, folder) as staging:
        try:
            staging.mkdir()
            yield staging
            for file in staging.iterdir():
                _flush(file)
            try:
                _move_all(staging, folder, first)
            except KeyboardInterrupt:
                _move_all(staging, folder, first)
                raise
        except OutputError as error:
            raise OutputError(str(error).replace(str(staging), str(folder))) from error
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def remove_abandoned(folder: Path) -> None:
    """Remove the temporary files that a killed process has left in a folder."""
    for path in folder.glob(f".*.{'[0-9a-f]' * 8}.partial"):
        with suppress(OSError):
            path.unlink()


@contextmanager
def made_folder(folder: Path) -> Iterator[None]:
    """Make the folder and its parents. If the block fails, remove those that it left empty."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        for path in missing:
            with suppress(OSError):
                path.rmdir()
        raise


def _flush(file: Path) -> None:
    """Otherwise a power cut can leave the new name on an empty file."""
    with file.open("r+b") as opened:
        os.fsync(opened.fileno())


def _move_all(staging: Path, folder: Path, first: str) -> None:
    names = sorted(
        (file.name for file in staging.iterdir()), key=lambda name: (name != first, name)
    )
    for name in names[1:]:
        (folder / name).unlink(missing_ok=True)
    for name in names:
        (staging / name).replace(folder / name)


@contextmanager
def _temporary_in(folder: Path, target: Path) -> Iterator[Path]:
    try:
        with made_folder(folder):
            yield folder / f".{target.name[:50]}.{secrets.token_hex(4)}.partial"
    except BrokenPipeError:
        raise  # The reader of standard output has left, which is no fault of this file.
    except OSError as error:
        raise OutputError(f"{target}: cannot be written: {error.strerror or error}.") from error

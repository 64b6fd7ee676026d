"""Running OpenDSS in a process of its own, in a scratch folder."""

import pickle
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mlse.core.errors import GridError, require_extra
from mlse.formats.cases.opendss.script import Command


def run_engine(commands: Sequence[Command], source: str, job: str, /, **arguments: Any) -> Any:
    """Build and solve a circuit, and return what the function ``job`` of ``engine`` does."""
    require_extra("opendss")
    request = pickle.dumps(([tuple(command) for command in commands], job, arguments))
    with TemporaryDirectory(prefix="mlse-opendss-") as scratch:
        engine = Path(__file__).with_name("engine.py")
        done = subprocess.run(
            [sys.executable, "-P", engine], input=request, cwd=scratch, capture_output=True
        )
        if done.returncode:
            cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise GridError(f"{source}: OpenDSS stopped with the code {done.returncode}. {cause}")
        failure, answer = pickle.loads(Path(scratch, "answer").read_bytes())
    if failure:
        place, message = failure
        raise GridError(f"{place or source}: {message}")
    return answer

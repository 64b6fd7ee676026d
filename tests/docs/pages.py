"""A page of the manual, followed as a reader would: its blocks in order, in an empty folder."""

import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_PROGRAMS = {"mlse": [sys.executable, "-m", "mlse"], "python": [sys.executable]}


def blocks(page):
    """Each block's language and text."""
    return _BLOCK.findall((ROOT / page).read_text("utf-8"))


def follow(page, folder, smaller):
    """Run the commands, and save each TOML block that names its file in its first line.

    ``smaller`` has settings to add to the commands that begin with its keys, so that they end
    sooner. Returns what each command wrote.
    """
    (folder / "docs").symlink_to(ROOT / "docs")
    port, said, servers = _free_port(), {}, []
    try:
        for language, text in blocks(page):
            if language == "toml" and (named := re.match(r"# (\S+\.toml)\n", text)):
                (folder / named[1]).write_text(text, "utf-8")
            for line in text.splitlines() if language == "sh" else ():
                program, *words = shlex.split(line.replace("4712", port), comments=True)
                for start, settings in smaller.items():
                    words += [f"--set={each}" for each in settings if line.startswith(start)]
                command = [*_PROGRAMS[program], *words]
                if command[-1] == "&":
                    servers.append(subprocess.Popen(command[:-1], cwd=folder))
                    continue
                done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
                assert done.returncode == 0, f"{line}\n{done.stderr}"
                said[line] = done.stdout + done.stderr
    finally:
        for server in servers:
            server.kill()
            server.wait()
    return said


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])

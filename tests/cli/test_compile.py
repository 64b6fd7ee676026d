"""``mlse compile``, and the notice that stands in for it."""

import gc
import os
import subprocess
import sys
from pathlib import Path

from typer.testing import CliRunner

from mlse.cli.app import app
from mlse.numerics import jit

# In a new process, since a kernel that is loaded stays so.
AFTER_COMPILING = """
import gc
from dataclasses import replace
from numba.core.dispatcher import Dispatcher
import mlse
from mlse.api.compiling import compile_methods
from tests.api.scans import PHASORS, scan_table
from tests.compatibility.replaying import MODELS
from tests.estimators.inertia.event.example import example as trip
from tests.estimators.topology.test_estimator import example as switching

def loaded():
    kernels = (each for each in gc.get_objects() if isinstance(each, Dispatcher))
    return {(each.py_func.__name__, str(types)) for each in kernels for types in each.signatures}

compile_methods([], lambda *_: None)
before = loaded()
latest = [path for path in MODELS if path.parent == MODELS[-1].parent]
runs = [(mlse.load(p), mlse.read_table(p.with_suffix(".input.csv.gz"))) for p in latest]
fase, table = next(run for run in runs if run[0].method == "fase")
runs.append((replace(fase, filter=replace(fase.filter, sparse_from=0)), table))
for name in ("wls", "tracking", "huber", "lav", "completion", "gm-pse"):
    runs.append((mlse.estimator(name, grid="case14"), scan_table()))
runs += [(mlse.estimator("linear-pmu", grid="case14"), scan_table(PHASORS)), trip(0), switching(0)]
for estimator, table in runs:
    estimator.estimate(table)
    estimator.step(estimator.initial_state(), table.iloc[0].to_dict())
assert len(before) > 25 and loaded() == before, loaded() - before
"""


def python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )


def test_no_method_has_anything_left_to_compile():
    done = python("-c", AFTER_COMPILING)
    assert done.returncode == 0, done.stderr


def test_a_command_says_once_that_it_compiles_and_only_the_first_time(tmp_path):
    (table := tmp_path / "scan.csv").write_text("time,bus.1.vm_pu\n0,1.06\n")
    command = ("-m", "mlse", "observability", str(table), "--grid", "case14")
    said = [python(*command, NUMBA_CACHE_DIR=str(tmp_path)).stderr for _ in range(2)]
    assert [text.count("'mlse compile'") for text in said] == [1, 0]


def test_an_unknown_method_or_no_folder_for_the_cache_is_an_error(monkeypatch):
    result = CliRunner().invoke(app, ["compile", "wsl"])
    assert result.exit_code == 2 and "wls" in result.stderr
    assert CliRunner().invoke(app, ["compile", "inertia-net"]).exit_code == 0 and gc.isenabled()
    monkeypatch.setattr(jit, "uncached", ["track"])
    assert "NUMBA_CACHE_DIR" in CliRunner().invoke(app, ["compile"]).stderr

"""A page followed as a reader would: its blocks in order, in an empty folder.

The commands run in this process, on smaller datasets and with shorter training.
"""

import re
import runpy
import shutil
import socket
import subprocess
import sys
import types
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import pytest

import mlse
from mlse.cli.app import app
from mlse.formats.dataset import open_dataset
from mlse.simulation import run
from tests.docs.pages import ROOT, blocks, commands


def _counts(counts):
    return {f"splits.{place}.count": count for place, count in counts.items()}


_UNIT = {
    "train": {"fault-mild": 1, "fault-severe": 1, "fault-trip": 0, "frequency": 1, "local": 0},
    "validation": {"fault": 1, "fault-trip": 0, "frequency": 0, "local": 0},
    "test": {"fault": 1, "line": 0, "frequency": 0},
}
_SMALLER_RECIPES = {
    "single-machine": _counts(
        {f"{split}.groups.{group}": n for split in _UNIT for group, n in _UNIT[split].items()}
        | {"train.groups.no-load": 0, "test-field": 0}
    )
    | {"splits.train.duration_s": 7, "splits.validation.duration_s": 5},
    "ieee14-inertia": _counts({"train": 80, "validation": 30, "test": 1})
    | {f"splits.{split}.groups.nominal.points": 1 for split in ("train", "validation")},
    "ieee39-trips": _counts({"validation": 0, "test-trips": 1, "test-trips-noisy": 0}),
    "ieee14-scans": {"scans": 10},
    "case33bw-few-meters": {"scans": 4, "splits.train.scans": 20, "splits.validation.scans": 20}
    | _counts({"test-10": 1, "test-30": 0, "test-50": 0, "test-no-flows": 0})
    | _counts({"test-bad-data": 0, "test-impedances": 0, "test-solar": 0}),
    "village-feeder": {"scans": 24, "interval_s": 3600}
    | _counts({"train.groups.day": 4, "validation.groups.day": 1, "test.groups.day": 1}),
    "ieee30-series": {"scans": 70}
    | _counts({"train": 1, "test": 1, "test-step": 1})
    | _counts(dict.fromkeys(["test-wandering", "test-wind", "test-pmu"], 0)),
    "ieee14-substations": {"splits.test-1pct.groups.cases.cases": 5}
    | _counts({"validation": 0, "test-1pct": 1, "test-missing-pmus": 0, "test-switching": 0}),
}
_SHORTER_TRAINING = {
    "generators": {"iterations": 3, "training_points": 200, "inducing_points": 16},
    "inertia": {"members": 2, "epochs": 5, "swing": False},
}


def _with_one_machine_to_learn(source, out):
    dataset = open_dataset(shutil.copytree(source, out))
    for scenario in (*dataset.scenarios("train"), *dataset.scenarios("validation")):
        mlse.write_table(scenario.read().filter(regex=r"^(time|gen\.1\.)"), scenario.path)
    return dataset


def _expanded(word):
    return sorted(map(str, Path().glob(word))) if "*" in word else [word]


@pytest.fixture(scope="session")
def _simulated():
    """The folder that each recipe was first simulated into."""
    return {}


@pytest.fixture
def _smaller(request, monkeypatch, _simulated):
    simulate = run.simulate

    def simulate_less(recipe, out, *, settings, **options):
        if settings:
            return simulate(recipe, out, settings=_SMALLER_RECIPES[recipe] | settings, **options)
        if recipe == "ieee14-generators":
            with monkeypatch.context() as plain:
                plain.setattr(run, "simulate", simulate)
                plain.delenv("LOKY_MAX_CPU_COUNT")
                small = request.getfixturevalue("small_dataset")
            return _with_one_machine_to_learn(small, out)
        if recipe in _simulated:
            shutil.copytree(_simulated[recipe], out, dirs_exist_ok=True)
        dataset = simulate(recipe, out, settings=_SMALLER_RECIPES[recipe], **options)
        _simulated.setdefault(recipe, out.resolve())
        return dataset

    def shortened(train, changes):
        return lambda data, settings, **options: train(
            data, settings.model_copy(update=changes), **options
        )

    monkeypatch.setattr(run, "simulate", simulate_less)
    for family, changes in _SHORTER_TRAINING.items():
        trainer = import_module(f"mlse.learning.{family}.trainer")
        monkeypatch.setattr(trainer, "train", shortened(trainer.train, changes))
    # Starting workers would take longer than the work.
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


@pytest.fixture
def follow(_smaller, tmp_path, monkeypatch, capfd):
    """Gives the variables of a page's Python, and what its commands wrote as ``said``.

    A TOML block is saved if its first line names its file. A Python block whose first line names
    a file is the caller's to place.
    """
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])

    def command(program, *words):
        if words[-1] == "&":
            server = subprocess.Popen([sys.executable, "-m", program, *words[:-1]])
            servers.callback(server.wait)
            servers.callback(server.kill)
        elif program == "mlse":
            with pytest.raises(SystemExit) as ending:
                app(words, prog_name="mlse")
            assert ending.value.code == 0, f"{words}\n{capfd.readouterr().err}"
        elif program == "python":
            monkeypatch.setattr(sys, "argv", list(words))
            runpy.run_path(str(ROOT / words[0]), run_name="__main__")
        else:
            assert program in ("make", "pip"), "Only these are left to .ci/run."

    def follow(page):
        variables = {}
        for language, text in blocks(page):
            named = re.match(r"# .*?(\S+\.(toml|py))\n", text)
            if language == "toml" and named:
                (tmp_path / named[1]).write_text(text, "utf-8")
            elif language == "python" and not named:
                exec(compile(text, page, "exec"), variables)
            elif language == "sh":
                for words in commands(text.replace("4712", port)):
                    command(*(path for word in words for path in _expanded(word)))
        return types.SimpleNamespace(**variables, said="".join(capfd.readouterr()))

    with ExitStack() as servers:
        yield follow

"""Counting the rows that are ``ok``, and those among them that are wrong."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
import pandas as pd

import mlse
from benchmarks.troubles.troubles import CLEAN, TROUBLES, Troubled
from mlse.core.channels import GEN_STATES, TRUE
from mlse.core.quantities import wrap_degrees
from mlse.evaluation.generators.recording import START_UP_S
from mlse.evaluation.scoring import without_truth
from mlse.evaluation.voltages.static.voltages import QUANTITIES, Truth, Voltages

SIGMAS = 5
LEAST_PROBABILITY = 0.01
"""A breaker is wrong if its true position was given less probability than this."""


class Case(NamedTuple):
    estimator: Any
    table: pd.DataFrame
    switched_s: float = np.inf
    """When the network first switches."""


class Outcome(NamedTuple):
    """Numbers of rows, from the trouble's start. A refused table has none that is ``ok``."""

    rows: int = 0
    ok: int = 0
    wrong: int = 0
    ok_once_switched: int = 0
    wrong_once_switched: int = 0

    def __add__(self, other: Any) -> "Outcome":
        return Outcome(*(a + b for a, b in zip(self, other, strict=True)))

    @property
    def ok_share(self) -> float:
        return self.ok / self.rows

    @property
    def wrong_share(self) -> float:
        return self.wrong / max(self.ok, 1)


def outcome(cases: Sequence[Case], trouble: str, seed: int, draws: int) -> Outcome | None:
    """One trouble on ``draws`` devices of each case. None if it suits no case."""
    rng, total = np.random.default_rng([seed, crc32(trouble.encode())]), Outcome()
    for case in cases:
        for _ in range(draws):
            if (troubled := TROUBLES[trouble](case.table, rng)) is None:
                break
            total += _counted(case, troubled)
            if trouble == CLEAN or not troubled.devices:
                break
    return total if total.rows else None


def _counted(case: Case, troubled: Troubled) -> Outcome:
    estimator, table = case.estimator, troubled.table
    try:
        estimate = estimator.estimate(without_truth(table))
    except mlse.Error:
        by_window = estimator.method.startswith("inertia")
        return Outcome(1 if by_window else len(table) - troubled.start)
    counted = (estimate.time >= table["time"].iloc[troubled.start]).to_numpy()
    ok, wrong = _judge(estimate)(estimator, estimate, troubled)
    switched = counted & (estimate.time >= case.switched_s).to_numpy()
    counts = (rows[part].sum() for part in (counted, switched) for rows in (ok, ok & wrong))
    return Outcome(ok[counted].size, *map(int, counts))


def _judge(estimate: mlse.Estimate) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    quantities = {name.rpartition(".")[2] for name in estimate.values}
    if "omega_pu" in quantities:
        return _machines
    return _windows if "h_s" in quantities else _breakers if "p_closed" in quantities else _scans


def _beyond(estimate: mlse.Estimate, truth: pd.DataFrame, channels: Sequence[str]) -> np.ndarray:
    channels = [name for name in channels if name + TRUE in truth]
    errors = estimate.values[channels] - truth[[name + TRUE for name in channels]].to_numpy()
    angles = [name for name in channels if name.endswith("_deg")]
    errors[angles] = wrap_degrees(errors[angles].to_numpy())
    return (errors.abs() > SIGMAS * estimate.std[channels]).any(axis="columns").to_numpy()


def _machines(estimator, estimate, troubled):
    """(frames, machines): the troubled machines alone, each by its own status, once started."""
    result, time = estimate.to_table(), estimate.time.to_numpy()
    names = troubled.devices or [n.removesuffix(".status") for n in result if n.endswith(".status")]
    ok = np.column_stack([result[f"{name}.status"] == "ok" for name in names])
    wrong = np.column_stack(
        [_beyond(estimate, troubled.table, [f"{name}.{q}" for q in GEN_STATES]) for name in names]
    )
    return ok, wrong & (time - time[0] >= START_UP_S)[:, None]


def _windows(estimator, estimate, troubled):
    table = troubled.table
    truth = table.iloc[np.minimum(table["time"].searchsorted(estimate.time), len(table) - 1)]
    channels = [name for name in estimate.values if name.endswith(".h_s")]
    if estimator.method != "inertia-swing":
        return (estimate.status == "ok").to_numpy(), _beyond(estimate, truth, channels)
    result, names = estimate.to_table(), troubled.devices or [n[: -len(".h_s")] for n in channels]
    ok = np.column_stack([result[f"{name}.status"] == "ok" for name in names])
    return ok, np.column_stack([_beyond(estimate, truth, [f"{name}.h_s"]) for name in names])


def _scans(estimator, estimate, troubled):
    truth, found = Truth.of(troubled.table, estimator.grid), Voltages.of(estimate, estimator.grid)
    wrong = [np.abs(truth.errors(found, q)) > SIGMAS * found.std[q] for q in QUANTITIES]
    return (estimate.status == "ok").to_numpy(), np.hstack(wrong).any(axis=1)


def _breakers(estimator, estimate, troubled):
    """(frames, substations): those of the troubled nodes alone, each by its own status."""
    result, layout = estimate.to_table(), estimator.layout
    stated = result[[f"breaker.{name}.p_closed" for name in layout.breakers]].to_numpy()
    closed = troubled.table[[f"breaker.{name}.closed{TRUE}" for name in layout.breakers]].to_numpy()
    unlikely = np.where(closed == 1, stated, 1 - stated) < LEAST_PROBABILITY
    station_of = np.repeat(np.arange(len(layout.substations)), np.diff(layout.node_starts))
    nodes = [layout.nodes.index(name.removeprefix("node.")) for name in troubled.devices]
    stations = np.unique(station_of[nodes] if nodes else station_of)
    ok = [result[f"substation.{layout.substations[at].name}.status"] == "ok" for at in stations]
    wrong = [unlikely[:, station_of[layout.ends[:, 0]] == at].any(axis=1) for at in stations]
    return np.column_stack(ok), np.column_stack(wrong)

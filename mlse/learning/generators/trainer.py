"""``mlse train gp-ukf``: a dataset in, a model's record out."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mlse.core.channels import GEN_STATES, gen_channels
from mlse.core.errors import DatasetError
from mlse.core.estimator import Training
from mlse.core.progress import Progress, silent
from mlse.estimators.generators.dynamics import DELTA, NEXT
from mlse.estimators.generators.fleet import STATE_SCALE, Fleet, Machine, error_bars
from mlse.estimators.generators.gp_ukf import to_record
from mlse.formats.dataset import Dataset
from mlse.learning.generators.calibration import calibrate
from mlse.learning.generators.maps import fit_maps
from mlse.learning.generators.recordings import MachineData, read_machines
from mlse.learning.generators.settings import GpUkfSettings
from mlse.learning.generators.tuning import tune
from mlse.learning.generators.validation import validate
from mlse.learning.threads import one_torch_thread
from mlse.metrics.intervals import Z_95
from mlse.parallel.jobs import Jobs
from mlse.parallel.mapping import Work, map_all

__all__ = ["GpUkfSettings", "train"]

_ENOUGH_SCENARIOS = 4
_WORST_ANGLE_RMSE_DEG = 8.0


class _Trained(NamedTuple):
    machine: Machine
    curves: dict[str, list[float]]
    scores: dict[str, float]


def train(
    dataset: Dataset,
    settings: GpUkfSettings,
    *,
    seed: int = 0,
    jobs: Jobs = 1,
    progress: Progress = silent,
) -> Training:
    machines = read_machines(dataset)
    work = Work(
        "Training machines",
        partial(_train_machine, settings, seed),
        machines,
        extras=("train",),
        label=lambda data: f"gen.{data.id}",
    )
    in_order = map_all(work, jobs, progress)
    frame_rate = round(1.0 / machines[0].period_s, 9)
    fleet = Fleet(tuple(trained.machine for trained in in_order), frame_rate, needs_inputs=True)
    scores = {name: score for trained in in_order for name, score in trained.scores.items()}
    curves = {name: curve for trained in in_order for name, curve in trained.curves.items()}
    cautions = _cautions(machines)
    provenance = {"cautions": " ".join(cautions)} if cautions else {}
    return Training(
        replace(to_record(fleet), validation_scores=scores, provenance=provenance), curves
    )


def _cautions(machines: list[MachineData]) -> list[str]:
    cautions = []
    if (fewest := min(len(data.validation) for data in machines)) < _ENOUGH_SCENARIOS:
        cautions.append(
            f"Only {fewest} validation scenario(s) stand behind the error bars, which may be too "
            f"narrow. Use {_ENOUGH_SCENARIOS} or more."
        )
    if any(data.noise_assumed for data in machines):
        cautions.append(
            "The training readings have no noise, so 0.001 pu (60 dB) is assumed. "
            "Add your PMU's noise to them, or give .std columns when you estimate."
        )
    return cautions


def _train_machine(settings: GpUkfSettings, seed: int, data: MachineData) -> _Trained:
    if settings.inputs == "terminal":
        data = replace(data, reading_std=np.r_[data.reading_std[:NEXT], np.nan, np.nan])
    with one_torch_thread():
        rng = np.random.default_rng((seed, *data.id.encode()))
        fits = {
            name: fit_maps(data, settings, rng, offsets=offsets)
            for name, offsets in (("pooled", False), ("offsets", True))
        }
        tuned, losses = tune([fit.filter for fit in fits.values()], data)
        validation = validate(tuned, data)
        calibration = calibrate(validation)

    errors, results = validation.errors, validation.results
    rmse = np.sqrt((errors**2).mean(axis=0)) * STATE_SCALE
    if rmse[DELTA] > _WORST_ANGLE_RMSE_DEG:
        raise DatasetError(
            f"gen.{data.id}: the learned filter misses the validation split's rotor angle by "
            f"{rmse[DELTA]:.3g}° RMS, so the readings and the true states do not fit one machine. "
            "Check that P and Q are positive when generated, that angles are in degrees, and that "
            "delta_deg.true is in the frame of va_deg."
        )
    coverage = (np.abs(errors) <= Z_95 * error_bars(results, calibration)).mean(axis=0)
    scores = {
        f"{channel}.{metric}": float(values[state])
        for state, channel in enumerate(gen_channels(data.id, GEN_STATES))
        for metric, values in (("rmse", rmse), ("coverage", coverage))
    }
    curves = {
        f"gen.{data.id}.{name}.{variant}": process.losses
        for variant, fit in fits.items()
        for name, process in fit.processes.items()
    }
    curves[f"gen.{data.id}.validation"] = losses
    machine = Machine(data.id, tuned, data.base_mva, data.reading_std, calibration)
    return _Trained(machine, curves, scores)

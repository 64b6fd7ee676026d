"""A unit for each scenario, drawn from what is known of it."""

from collections.abc import Mapping

import numpy as np

from mlse.core.machines_file import MachineEntry
from mlse.simulation.seeds import stream

_MOST_SIGMAS = 2.5


def draw_unit(
    entry: MachineEntry, changed: Mapping[str, float], seed: int, place: int
) -> MachineEntry:
    """The unit of a split's scenario, counted from 0. ``changed`` moves the centre of the draw.

    Scenarios come in antithetic pairs: with C = R Rᵀ the covariance of the coordinates and z
    standard normal, one moves by R z and the next by −R z. So a split's mean is the nominal unit,
    however few its scenarios. No coordinate moves by more than 2.5 standard deviations.
    """
    known, centre = entry.knowledge(), entry.model_copy(update=changed)
    if not known.names:
        return centre
    normal = stream(seed, place // 2).standard_normal(len(known.names))
    step = known.root() @ np.clip(normal, -_MOST_SIGMAS, _MOST_SIGMAS)
    # Correlations can carry a coordinate further than any z. Shrinking the whole step keeps them.
    furthest = np.abs(step / np.sqrt(known.covariance.diagonal())).max()
    step *= (-1) ** place * min(1.0, _MOST_SIGMAS / furthest)
    moves = dict(zip(known.names, step, strict=True))
    names, mean, _ = centre.knowledge()
    return centre.at(names, mean + np.array([moves.get(name, 0.0) for name in names]))

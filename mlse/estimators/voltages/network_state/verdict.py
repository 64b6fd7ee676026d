"""What a row says of the network's state: the changes that were found, and their look-alikes."""

import numpy as np

from mlse.core.arrays import Floats
from mlse.core.quantities import wrap_degrees
from mlse.estimators.voltages.network_state.hypotheses import Watch, differences
from mlse.estimators.voltages.rows import Row
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.network import Grid
from mlse.grid.switching import Changes, control_of

_MOVED_SIGMAS = 3.5


def network_codes(case: Grid, stated: Changes, watch: Watch) -> tuple[str, ...]:
    """``switched`` or ``tap`` for each change in use, and ``maybe-`` for those of its rivals."""

    def codes(state: Changes) -> list[str]:
        return [_code(case, channel) for channel in differences(stated, state)]

    adopted, rivals = codes(watch.state(stated)), watch.rivals
    others = [
        f"maybe-{code}" for rival in rivals for code in codes(rival.state) if code not in adopted
    ]
    if any(rival.state == stated for rival in rivals):
        others.append("maybe-as-stated")
    return tuple(dict.fromkeys(adopted + others))


def moved_codes(case: Feeder, state: Changes, estimates: Floats) -> tuple[str, ...]:
    """The same for the actuators that ``state`` leaves open, and that are clearly not the case's.

    ``estimates`` is (actuators, 2): their magnitudes and σ.
    """
    known, moves = dict(state), np.abs(estimates[:, 0] - case.settings[0])
    return tuple(
        _code(case, own.channel)
        for own, move, std in zip(case.actuators, moves, estimates[:, 1], strict=True)
        if own.channel in case.automatic and own.channel not in known
        if move > own.gain / 2 and not move <= _MOVED_SIGMAS * std
    )


def _code(case: Grid, channel: str) -> str:
    control = control_of(case, channel)
    subject = channel.rpartition(".")[0]
    if control.element == "switch":
        subject = f"branch.{case.branch_ids[case.operable.switch_branches[control.place]]}"
    return f"{'switched' if control.quantity in ('closed', 'step') else 'tap'}:{subject}"


def spanning(row: Row, watch: Watch, stated: Changes, buses: int) -> Row:
    """The row with bars that reach each rival's estimate, and no value where one has none.

    While the stated network is the likeliest, such a value stays, and its bar reaches zero.
    """
    if row.values is None or not (rivals := watch.rivals):
        return row
    fits = [own.fits[-1].values for own in (watch.hypotheses[0], *rivals)]
    if fits[0] is None:
        return row
    gaps = np.array([own - fits[0] for own in fits if own is not None])
    angles = gaps[:, 1 : 2 * buses : 2]
    angles[:] = wrap_degrees(angles)
    reach = np.zeros(len(row.values))
    reach[: gaps.shape[1]] = np.abs(gaps).max(axis=0)
    if watch.state(stated) == stated:
        reach = np.where(np.isnan(reach), np.abs(row.values), reach)
    std = None if row.std is None else np.hypot(row.std, reach)
    return row._replace(values=row.values + 0.0 * reach, std=std)

"""Which state of the network the measurements show: an unstated change, or a bad meter?

Each hypothesis is a state, and is solved in full. Its cost is −2 log of its probability:

    Σ over the last scans of the misfit  +  the cost of each operation that nobody stated
        +  that of each meter it must reject  +  that of zeros it leaves unexplained

A meter that stays bad is paid for once, as an operation is. A search begins when the same trouble
is seen in two scans running, or a meter falls to zero. It tries the nearest single operations on
one scan, then transfers of load and other pairs if none is enough, and follows the best few over
the scans to come. Under a prior it also begins at a step, and then tries only what that points at.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.estimators.voltages.network_state import candidates
from mlse.estimators.voltages.scans import NO_ROWS, Scan
from mlse.grid.network import Grid
from mlse.grid.switching import Changes, in_state, whole_branches
from mlse.grid.tree import tree_of

_SWITCH_COST, _FURTHER_COST, _TAP_COST, _RATIO_COST = 12.0, 1.0, 8.0, 12.0
_TRANSFER_COST, _RETURN_COST, _METER_COST, _ZEROS_COST = 15.0, 4.0, 14.0, 16.0
# Of a meter that reads where a change would leave nothing to read. Bad meters seldom invent a flow.
_ALIVE_COST = 60.0
# A hypothesis within the first of the best also explains the data. Beyond the second it is dropped.
_PLAUSIBLE, _HOPELESS = 7.0, 16.0
_WINDOW, _FOLLOWED, _MOST_LOOK_ALIKES, _BEAM, _MOST_OPERATIONS = 8, 6, 24, 2, 3
# After a search that finds nothing, the wait for the next grows, up to this many scans.
_BACKING_OFF, _LONGEST_WAIT = 8, 256
_SEVERAL, _STRIDE, _MOST_EXCESS = 4, 3, 4.0


class Fit(NamedTuple):
    """One scan, solved in one state of the network."""

    misfit: float
    """−2 log p(z), up to a constant. A rejected reading counts as one that fits."""
    rejected: Integers = NO_ROWS
    values: Floats | None = None
    """The first channels of the estimate."""
    suspects: Integers = NO_ROWS
    """The rows that fit worst."""
    is_consistent: bool = False
    is_widened: bool = False
    """Whether the prior had to be widened."""
    excess: float = 1.0
    """Under a prior: χ² over its degrees of freedom."""


NO_FIT = Fit(np.inf, excess=np.inf)


class Hypothesis(NamedTuple):
    state: Changes
    fits: tuple[Fit, ...]
    cost: float = 0.0


class Watch(NamedTuple):
    """What is carried from scan to scan."""

    hypotheses: tuple[Hypothesis, ...] = ()
    """The likeliest first. There are none while the stated network fits."""
    troubled: Integers | None = None
    """The last scan's troubled rows, or None if it had no trouble."""
    last: Scan | None = None
    ignored: Integers = NO_ROWS
    """The bad meters that lay far from the last search."""
    searched: Integers = NO_ROWS
    """The troubled rows at the last search."""
    wait: int = 0
    patience: int = 1
    settled: Changes | None = None
    """The last state that won outright, unless that is the stated one."""

    def state(self, stated: Changes) -> Changes:
        return self.hypotheses[0].state if self.hypotheses else stated

    @property
    def is_active(self) -> bool:
        return bool(self.hypotheses) or self.troubled is not None

    def with_hypotheses(self, found: tuple[Hypothesis, ...]) -> "Watch":
        settled = self.settled if len(found) > 1 else found[0].state if found else None
        return self._replace(hypotheses=found, settled=settled)

    def restated(self, before: Changes, stated: Changes) -> "Watch":
        """The watch once the table states a change, which overrules what was found of it."""
        found, moved = self.state(before), differences(before, stated)
        state = dict(stated)
        for name in set(differences(before, found)) - set(moved):
            state.pop(name, None)
            state |= {own: value for own, value in found if own == name}
        changes = tuple(sorted(state.items()))
        return Watch() if changes == stated else Watch((Hypothesis(changes, ()),), settled=changes)

    @property
    def rivals(self) -> tuple[Hypothesis, ...]:
        """The others that explain the data."""
        own = self.hypotheses
        return tuple(each for each in own[1:] if each.cost < own[0].cost + _PLAUSIBLE)


@dataclass(frozen=True)
class Search:
    model: NetworkModel
    """The case's."""
    fit: Callable[[Changes, Scan, bool], Fit]
    """Solves a scan in a state. The flag asks it to reject bad data."""
    reach: int
    """How many branches are tried."""
    independent_scans: int
    """How many scans' misfits count as independent. A prior's errors last."""
    stated: Changes
    settled: Changes
    """The state from which operations are counted."""
    silent: Integers
    """The meters that have fallen to zero."""

    def advance(
        self, watch: Watch, scan: Scan, troubled: Integers | None, stepped: list[int]
    ) -> Watch:
        """The watch after one more scan. ``troubled`` has its doubted rows, if it had trouble.

        ``stepped`` are the branches whose switching would explain a step in the last scans.
        """
        case, kept = self.model.network, scan.without(watch.ignored)
        if len(watch.hypotheses) > 1:
            followed = [
                own._replace(fits=(*own.fits[1 - _WINDOW :], self.fit(own.state, kept, True)))
                for own in watch.hypotheses
            ]
            watch = watch.with_hypotheses(self._ranked(followed))
        if watch.hypotheses and all(own.state != self.stated for own in watch.hypotheses):
            # A change may be undone with no trouble to show for it.
            both = (watch.hypotheses[0].state, self.stated)
            adopted, stated = (self.fit(own, kept, False).misfit for own in both)
            if stated < adopted - _RETURN_COST:
                followed = [self._followed(own, [kept]) for own in both]
                watch = watch.with_hypotheses(self._ranked(followed))
        if stepped and troubled is None and not self._is_followed(watch, stepped[0]):
            watch = watch.with_hypotheses(self._at_step(watch, kept, stepped))
        state = watch.state(self.stated)
        zeros = self.silent[~explained(self.model, in_state(case, state), self.silent)]
        before, last = watch.troubled, watch.last
        if troubled is None and not len(zeros):
            return watch._replace(troubled=None, last=None, wait=watch.wait - 1)
        now = np.union1d(NO_ROWS if troubled is None else troubled, zeros)
        watch = watch._replace(troubled=now, last=scan, wait=watch.wait - 1)
        lasting = zeros if before is None else np.union1d(np.intersect1d(before, now), zeros)
        # Among many bad readings, a few strike the same meter twice by chance.
        recurs = before is not None and 2 * len(lasting) >= min(len(before), len(now))
        lasting = lasting if recurs else zeros
        lasts = len(lasting) or (before is not None and not len(now) + len(before))
        # Trouble in a new place is not kept waiting, unless search after search has found nothing.
        is_fresh = not np.isin(lasting, watch.searched).all() and watch.patience < _LONGEST_WAIT
        if not lasts or (watch.wait > 0 and not is_fresh):
            return watch
        scans = [scan] if last is None else [last, scan]
        found, ignored = self._search(state, scans, lasting, now)
        is_new = bool(found) and found[0].state != state
        patience = 1 if is_new or watch.wait < -_LONGEST_WAIT else watch.patience
        patience = min(patience * (1 if is_new else _BACKING_OFF), _LONGEST_WAIT)
        return watch.with_hypotheses(found)._replace(
            ignored=ignored, searched=now, wait=patience, patience=patience
        )

    def _is_followed(self, watch: Watch, branch: int) -> bool:
        """Whether the hypotheses already disagree on this branch."""
        grids = (in_state(self.model.network, own.state) for own in watch.hypotheses)
        return len({bool(tree_of(grid).conducts[branch]) for grid in grids}) > 1

    def _at_step(self, watch: Watch, scan: Scan, stepped: list[int]) -> tuple[Hypothesis, ...]:
        """The hypotheses after trying these branches, and the transfers in which they take part."""
        case, state = self.model.network, watch.state(self.stated)
        stepped = stepped[:_MOST_LOOK_ALIKES]
        loops = {
            tie: candidates.loop_of(case, state, tie)
            for tie in np.flatnonzero(~tree_of(in_state(case, state)).conducts).tolist()
        }
        ties = [tie for tie, loop in loops.items() if {tie, *loop} & set(stepped[:_FOLLOWED])]
        quick: dict[Changes, float] = {}
        for branch in dict.fromkeys(stepped + ties):
            self._try(candidates.toggled(case, state, branch), scan, quick)
        for tie in ties:
            self._try_transfers(state, tie, scan, quick)
        found = dict.fromkeys([state, self.stated, *_leaders(quick)])
        return self._sound({own: self._followed(own, [scan]) for own in found}, state)

    def _search(
        self, state: Changes, scans: list[Scan], lasting: Integers, troubled: Integers
    ) -> tuple[tuple[Hypothesis, ...], Integers]:
        case = self.model.network
        if not len(lasting):
            lasting = self.fit(state, scans[-1], True).suspects
        if not len(lasting):
            return (Hypothesis(state, ()),) * (state != self.stated), NO_ROWS
        # The trouble with the most other trouble near it comes first. The rest is left out.
        buses, others = self.model.buses_of(lasting), self.model.buses_of(troubled)
        near = _neighbourhood(case, _densest(case, buses), self.reach)
        hops, ignored = candidates.hops_from(case, buses[near[buses]]), troubled[~near[others]]
        scans = [scan.without(ignored) for scan in scans]

        quick: dict[Changes, float] = {}
        found = {own: self._followed(own, scans) for own in dict.fromkeys([state, self.stated])}
        if self.model.feeder and len(self.silent):
            # An outage may begin far above the meters that it silences.
            silent = self.model.buses_of(self.silent)
            for branch in candidates.feeding_all(self.model.feeder, state, silent):
                self._try(candidates.toggled(case, state, branch), scans[-1], quick)
        frontier = [state]
        for operations in range(_MOST_OPERATIONS):
            for origin in frontier:
                self._try_operations(origin, hops, scans[-1], quick)
            # Half of a transfer may fit worse than none of it, so it is tried as one operation.
            for tie in () if operations else candidates.ties_near(case, state, hops, self.reach):
                self._try_transfers(state, tie, scans[-1], quick)
            order = sorted(quick, key=quick.__getitem__)[:_MOST_LOOK_ALIKES]
            least = min(own.cost for own in found.values())
            found |= {
                own: self._followed(own, scans) for own in _leaders(quick) if own not in found
            }
            best = min(found.values(), key=lambda own: own.cost)
            fits = best.fits[-1].is_consistent and not len(best.fits[-1].rejected)
            # What no first operation mends at all is one bad meter, or several, unless it is a few.
            if fits or (best.cost >= least and not 1 < len(best.fits[-1].rejected) < _SEVERAL):
                break
            frontier = [own for own in order if own not in frontier][:_BEAM]
        return self._sound(found, state), ignored

    def _sound(self, found: dict[Changes, Hypothesis], state: Changes) -> tuple[Hypothesis, ...]:
        """Ranked, without those that explain nothing which ``state`` does not."""
        before = found[state].fits[-1]
        return self._ranked(
            [
                own
                for own in found.values()
                if own.state in (state, self.stated)
                or _explains(own.fits[-1], before, differences(state, own.state))
            ]
        )

    def _try_operations(
        self, origin: Changes, hops: Floats, scan: Scan, costs: dict[Changes, float]
    ) -> None:
        """Add to ``costs`` each state one operation from ``origin``, with no meter rejected."""
        case = self.model.network
        misfit = partial(self._try, scan=scan, costs=costs)
        switchings, taps = candidates.candidates_near(case, origin, hops, self.reach)
        if self.model.feeder:
            buses = self.model.buses_of(scan.rows)
            voltmeters = buses[scan.rows < 2 * self.model.equations.first_injection]
            taps = candidates.told_from_source(self.model.feeder, origin, taps, voltmeters)
            switchings = candidates.noticeable(self.model.feeder, origin, switchings, buses)
        for operation in switchings:
            if (state := candidates.operated(case, origin, operation)) not in costs:
                misfit(state)
        here = self.fit(origin, scan, False).misfit
        for channels in taps:
            # The misfit is nearly a parabola in the tap.
            state, middle = origin, here
            for _ in range(2):
                down, up = (misfit(candidates.tapped(case, state, channels, k)) for k in (-1, 1))
                if not 0 < (curvature := down + up - 2 * middle) < np.inf:
                    break
                state = candidates.tapped(
                    case, state, channels, steps := (down - up) / (2 * curvature)
                )
                middle = misfit(state)
                if abs(steps) < 1.5 or middle > here - _TAP_COST:
                    break

    def _try_transfers(
        self, origin: Changes, tie: int, scan: Scan, costs: dict[Changes, float]
    ) -> None:
        """Add to ``costs`` those by one tie: every few of its loop, then those beside the best."""
        case = self.model.network
        loop, misfits = candidates.loop_of(case, origin, tie), dict[int, float]()
        # A branch with a meter may fit far better than its neighbours.
        metered = self.model.branches_of(scan.rows)
        wanted = {at for at, branch in enumerate(loop) if at % _STRIDE == 0 or branch in metered}
        while wanted:
            for at in wanted:
                misfits[at] = self._try(
                    candidates.toggled(case, origin, tie, loop[at]), scan, costs
                )
            least = min(misfits.values())
            near = [at for at, own in misfits.items() if own <= least + _PLAUSIBLE]
            wanted = {at + side for at in near for side in (-1, 1)} & set(range(len(loop)))
            wanted -= set(misfits)

    def _try(self, state: Changes, scan: Scan, costs: dict[Changes, float]) -> float:
        """The scan's misfit in a state, with no meter rejected. Its cost goes to ``costs``."""
        own = self.fit(state, scan, False).misfit
        costs[state] = own + self._prior_cost(state)
        return own

    def _followed(self, state: Changes, scans: list[Scan]) -> Hypothesis:
        return self._costed(Hypothesis(state, tuple(self.fit(state, scan, True) for scan in scans)))

    def _ranked(self, hypotheses: list[Hypothesis]) -> tuple[Hypothesis, ...]:
        # A prior that no state fits, as in a new season, tells them apart that much less.
        excesses = [np.mean([fit.excess for fit in own.fits]) for own in hypotheses if own.fits]
        excess = float(np.clip(min(excesses, default=1.0), 1.0, _MOST_EXCESS))
        ranked = sorted((self._costed(own, excess) for own in hypotheses), key=lambda own: own.cost)
        if not np.isfinite(ranked[0].cost):
            return ()
        # States that differ only in the size of a ratio are one hypothesis.
        distinct: dict[Changes, Hypothesis] = {}
        for own in ranked:
            key = tuple((name, value * (not name.endswith("_pu"))) for name, value in own.state)
            distinct.setdefault(key, own)
        kept = tuple(own for own in distinct.values() if own.cost < ranked[0].cost + _HOPELESS)
        # Once the stated network wins outright, there is nothing to follow.
        is_stated = kept[0].state == self.stated
        return () if is_stated and not Watch(kept).rivals else kept[:_MOST_LOOK_ALIKES]

    def _costed(self, own: Hypothesis, excess: float = 1.0) -> Hypothesis:
        rejected = {row for fit in own.fits for row in fit.rejected.tolist()}
        weight = min(1.0, self.independent_scans / max(len(own.fits), 1))
        misfit = weight / excess * sum(fit.misfit for fit in own.fits)
        cost = misfit + _METER_COST * len(rejected) + self._prior_cost(own.state)
        if own.fits and own.fits[-1].rejected.size:
            rows, case = own.fits[-1].rejected, self.model.network
            here, stated = (
                explained(self.model, in_state(case, s), rows) for s in (own.state, self.stated)
            )
            cost += _ALIVE_COST * (here & ~stated).any()
        return own._replace(cost=cost)

    def _prior_cost(self, state: Changes) -> float:
        """Of its operations, and of the zeros that it does not explain."""
        case, cost = self.model.network, 0.0
        names = differences(self.settled, state)
        switched = [name for name in names if name.endswith((".closed", ".step"))]
        for group in candidates.simultaneous(case, switched):
            cost += _SWITCH_COST + _FURTHER_COST * (len(group) - 1)
        for group in candidates.simultaneous(
            case, [name for name in names if name not in switched]
        ):
            cost += (_TAP_COST if group[0].endswith(".tap") else _RATIO_COST) + _FURTHER_COST * (
                len(group) - 1
            )
        if len(switched) == 2 and candidates.is_transfer(case, self.settled, state):
            cost = min(cost, _TRANSFER_COST + _TAP_COST * (len(names) - 2))
        cost = min(cost, _RETURN_COST) if state == self.stated else cost
        return cost + _ZEROS_COST * (
            not explained(self.model, in_state(case, state), self.silent).all()
        )


def _leaders(costs: dict[Changes, float]) -> list[Changes]:
    """The states that are worth following: the best few, and their look-alikes."""
    order = sorted(costs, key=costs.__getitem__)[:_MOST_LOOK_ALIKES]
    return order[:_FOLLOWED] + [
        own for own in order[_FOLLOWED:] if costs[own] < costs[order[0]] + _PLAUSIBLE
    ]


def _explains(fit: Fit, before: Fit, changed: list[str]) -> bool:
    """Whether a change clears meters of blame.

    Unusual loads can pass for a switching, so one that needs them too must clear several.
    """
    cleared = len(before.rejected) - len(fit.rejected)
    if fit.is_widened:
        return cleared >= (1 if all(name.endswith(".tap") for name in changed) else _SEVERAL)
    return cleared > 0 or not len(fit.rejected)


def differences(stated: Changes, state: Changes) -> list[str]:
    """The channels in which two states differ."""
    return sorted({name for name, _ in set(stated) ^ set(state)})


def explained(model: NetworkModel, grid: Grid, rows: Integers) -> Booleans:
    """Whether each row must read zero in the state ``grid``: it is dead, or on an open branch."""
    if not len(rows):
        return np.zeros(0, dtype=bool)
    branches, is_open = model.branches_of(rows), ~grid.closed | (grid.from_bus == grid.to_bus)
    is_dead = (model.network.energised & ~grid.energised)[model.buses_of(rows)]
    return np.asarray(((branches >= 0) & is_open[branches]) | is_dead)


def _densest(case: Grid, buses: Integers) -> int:
    """The one of these buses that has the most of the others at or beside it."""
    counts, ends = np.bincount(buses, minlength=len(case.bus_ids)), whole_branches(case).ends
    around = counts + np.bincount(ends.ravel(), counts[ends[:, ::-1]].ravel(), len(counts))
    return int(buses[around[buses].argmax()])


def _neighbourhood(case: Grid, bus: int, reach: int) -> Booleans:
    """By bus: whether a change among the ``reach`` nearest branches could trouble its meters."""
    hops = candidates.hops_from(case, np.array([bus]))
    return np.asarray(hops <= np.sort(hops)[min(4 * reach, len(hops) - 1)])

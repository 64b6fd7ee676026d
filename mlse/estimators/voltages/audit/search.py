"""The search: adopt the fault with the most evidence, solve again, and go on until none is left."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Booleans
from mlse.estimators.voltages.audit.faults import (
    GAIN,
    IMPEDANCE,
    OF_METERS,
    SIGN,
    SWITCH,
    TAP,
    Fault,
    Setting,
    Suspect,
)
from mlse.estimators.voltages.audit.screen import Scores, Screen
from mlse.estimators.voltages.audit.trials import Trial
from mlse.estimators.voltages.audit.windows import SHORTEST, spread_over
from mlse.grid.equations import POWER

MOST_FINDINGS = 60
# An explanation with this much less evidence than the best is ruled out: odds of 400 to 1.
_RULED_OUT = 12.0
# A suspect is tried if its statistic is this share of the best, or is within _RULED_OUT of it.
_SHARE, _MOST_TRIED, _MOST_DISMISSALS = 0.5, 48, 3
# The scans of each round of trials. After each, those far behind the best drop out.
_ROUNDS, _BEHIND = (3, 12, 48), 0.1
_MOST_TIES, _MOST_DATED = 2, 6
# In σ: how near the adopted size is to the best.
_FINAL = 0.2
# The share of the threshold that a screening statistic needs, since it is only a first order.
_WORTH_A_TRIAL, _PLAIN = 0.7, 4.0


class Explanation(NamedTuple):
    fault: Fault
    std: float
    evidence: float
    window: range | None = None
    """The scans in which it would hold, if it is dated apart from the best."""


class Finding(NamedTuple):
    window: range
    explanations: list[Explanation]
    """The best, which is adopted, and then those that the measurements do not rule out."""


def search(screen: Screen) -> list[Finding]:
    """The findings, all of which ``screen`` is left with."""
    findings: list[Finding] = []
    doubted, dismissals = np.ones(len(screen.suspects.all), bool), 0
    while len(findings) < MOST_FINDINGS and dismissals < _MOST_DISMISSALS:
        share, window = screen.strongest(doubted)
        if share < _WORTH_A_TRIAL:
            break
        if (found := _examine(screen, window, doubted)) is None:
            statistics = screen.scores(window).statistics * doubted
            doubted &= statistics < _SHARE * statistics.max()
            dismissals += 1
        else:
            findings.append(found)
            _adopt(screen, findings, found.window)
    # A fault was first judged beside errors that are now explained, so it is judged again.
    for finding in findings.copy():
        if any(other is not finding and _overlap(other, finding) for other in findings):
            findings.remove(finding)
            _adopt(screen, findings, finding.window)
            found = _examine(screen, finding.window, np.ones(len(doubted), bool), finding)
            if found is not None:
                findings.append(found)
                _adopt(screen, findings, found.window)
    return findings


def _overlap(first: Finding, second: Finding) -> bool:
    return first.window.start < second.window.stop and second.window.start < first.window.stop


def _adopt(screen: Screen, findings: list[Finding], window: range) -> None:
    history = screen.history
    for index in window:
        setting = Setting(history.stated[index])
        for finding in findings:
            if index in finding.window:
                setting = setting.given(history.grid, finding.explanations[0].fault)
        screen.settings[index] = setting
    screen.refit(window)


def _examine(
    screen: Screen, window: range, doubted: Booleans, before: Finding | None = None
) -> Finding | None:
    """The finding in or around a window, if any suspect has the evidence."""
    faults = [before.explanations[0].fault] if before else []
    trials: list[Trial] = []
    for _ in range(2):
        statistics, sizes = screen.scores(window)
        nominated = _nominated(screen, window, Scores(statistics * doubted, sizes))
        trials = [Trial(screen, *fault) for fault in dict([*nominated, *faults]).items()]
        is_plain = statistics[doubted].max() > _PLAIN * screen.threshold(GAIN, window)
        if not trials or not (is_plain or faults or _shows_promise(trials, window)):
            return None
        trials = _race(trials, window)
        trials[0].resize(spread_over(window, _ROUNDS[-1]))
        rough, window = window, trials[0].dated(window)[0]
        shared = min(rough.stop, window.stop) - max(rough.start, window.start)
        # Under a prior, a few scans from before a switching can rule out the true one.
        is_clean = shared == len(rough) or screen.history.prior is None
        if is_clean and shared >= 0.75 * max(len(rough), len(window)):
            break
        faults = [trials[0].fault]
    # They are compared where the fault shows. Scans that may be from before it would favour an
    # explanation which changes little in them.
    trials = _survivors(trials, spread_over(window, _ROUNDS[-1]), 0.0)
    for best in _leaders(trials, 1):
        if len(held := best.dated(window)[1]) < min(SHORTEST, len(screen.fits)):
            continue
        best.resize(held, _FINAL)
        if (evidence := best.evidence(held)) >= screen.threshold(best.suspect.kind, held):
            others = (trial for trial in trials if trial is not best)
            return Finding(held, _explanations([best, *others], window, evidence))
    return None


def _leaders(trials: list[Trial], switchings: int) -> list[Trial]:
    """The first trial, and the first few switchings, which need less evidence."""
    others = [trial for trial in trials if trial.suspect.kind == SWITCH][:switchings]
    return list(dict.fromkeys([trials[0], *others]))


def _shows_promise(trials: list[Trial], window: range) -> bool:
    """Whether one of the first trials has enough evidence to go on with them all."""
    for trial in _leaders([trial for trial in trials if len(trial.suspect.closed) < 2], 3):
        needed = trial.screen.threshold(trial.suspect.kind, window)
        if trial.evidence(window) >= _WORTH_A_TRIAL * needed:
            return True
    return False


def _explanations(trials: list[Trial], window: range, evidence: float) -> list[Explanation]:
    scans, best = spread_over(window, _ROUNDS[-1]), trials[0]
    explanations, seen = [], set()
    for trial in trials:
        # Another quantity of the same impedance, or a gain of −1, is no other element.
        suspect = trial.suspect
        if (key := (GAIN if suspect.kind == SIGN else suspect.kind, suspect.places)) not in seen:
            seen.add(key)
            own = evidence - best.evidence(scans, trial.fits(scans))
            is_dated = trial is not best and suspect.kind == SWITCH and len(seen) <= _MOST_DATED
            held = trial.dated(window)[1] if is_dated else None
            explanations.append(Explanation(trial.fault, trial.std, own, held))
    return explanations


def _nominated(screen: Screen, window: range, scores: Scores) -> Iterator[Fault]:
    statistics, sizes = scores
    history, suspects = screen.history, screen.suspects.all
    setting = screen.settings[window[len(window) // 2]]
    if (network := history.network(setting.changes, setting.impedances)) is None:
        return
    least = max(
        min(_SHARE * statistics.max(), statistics.max() - 2 * _RULED_OUT), statistics.max() / 8
    )
    ranked = np.argsort(-statistics, kind="stable")[: np.count_nonzero(statistics >= least)]
    modes, ties = history.case.model.equations.groups.modes, 0
    grid = network.grid
    links = np.flatnonzero(grid.is_link & grid.closed & ~network.tree.is_radial)
    # Each kind has its own places, so that one with many members does not crowd out the rest.
    room = dict.fromkeys((TAP, IMPEDANCE, *OF_METERS), _MOST_TRIED // 6) | {SWITCH: _MOST_TRIED}
    for place in ranked.tolist():
        suspect, size = suspects[place], float(sizes[place])
        if (left := room[suspect.kind]) == 0:
            continue
        room[suspect.kind], first = left - 1, suspect.places[0]
        if suspect.kind != SWITCH:
            yield Fault(suspect, float(np.clip(size, -1, 1)) if suspect.kind == IMPEDANCE else size)
        if suspect.kind == GAIN and modes[first // 2] == POWER and abs(size) > 0.5:
            yield Fault(suspect._replace(kind=SIGN), 1.0)
        is_meter = suspect.kind in OF_METERS
        nodes = grid.nodes[history.buses[first // 2] if is_meter else history.ends[first]]
        for link in links[np.isin(grid.nodes[grid.from_bus[links]], nodes)].tolist():
            yield Fault(Suspect(SWITCH, (link,), "closed", (False,)), 1.0)
        # An open line is the limit of a growing impedance.
        if suspect.kind == SWITCH or (suspect.kind == IMPEDANCE and size > 0.5):
            closed = not network.tree.conducts[first]
            yield Fault(Suspect(SWITCH, (first,), "closed", (closed,)), 1.0)
            if closed and (ties := ties + 1) <= _MOST_TIES:
                # Load is transferred by closing a tie and opening the loop somewhere else.
                for other in network.tree.path(*history.ends[first].tolist()):
                    if network.tree.is_radial[other]:
                        yield Fault(Suspect(SWITCH, (first, other), "closed", (True, False)), 1.0)


def _race(trials: list[Trial], window: range) -> list[Trial]:
    """The trials that survive rounds on a few of the window's scans, the best first."""
    for most in _ROUNDS[:-1]:
        if trials:
            scans = spread_over(window, most)
            trials = _survivors(trials, scans, _BEHIND * (len(scans) < len(window)))
    return trials


def _survivors(trials: list[Trial], scans: list[int], behind: float) -> list[Trial]:
    """Those within reach of the best, which comes first. ``behind`` is a share of its evidence."""
    for trial in trials:
        trial.resize(scans)
    best = max(trials, key=lambda trial: trial.gains(scans).sum())
    lags = {
        trial: best.evidence(scans, trial.fits(scans)) + _cost(trial.suspect) for trial in trials
    }
    reach = min(lags.values()) + _RULED_OUT + behind * max(best.evidence(scans), 0.0)
    return sorted((trial for trial in trials if lags[trial] <= reach), key=lags.__getitem__)


def _cost(suspect: Suspect) -> float:
    """−2 log of its odds before the measurements, beside a single switching."""
    if suspect.kind == SWITCH:
        return 4.0 * (len(suspect.places) - 1)
    if suspect.kind == IMPEDANCE:
        return 4.0 if suspect.quantity == "x_pu" else 6.0
    return 0.0 if suspect.kind == SIGN or suspect.quantity == "tap" else 4.0

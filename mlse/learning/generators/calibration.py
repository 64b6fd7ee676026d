"""Fitting the error bars to the errors that validation shows."""

import numpy as np
from scipy import stats
from scipy.optimize import minimize

from mlse.core.arrays import Floats, Integers
from mlse.estimators.generators.dynamics import DELTA, LOAD_ANGLE, REPORTED
from mlse.estimators.generators.reporting import UNCALIBRATED
from mlse.estimators.generators.tracking import CHANGE, VARIANCE
from mlse.learning.generators.validation import Validation
from mlse.metrics.intervals import Z_95


def calibrate(validation: Validation) -> Floats:
    """The (4, REPORTED) rows of ``error_bars`` with which 95% intervals hold 95% of errors.

    A load angle with no truth takes the rotor angle's. Any other output with none, or with no
    error, keeps the filter's own.
    """
    calibration = UNCALIBRATED.copy()
    for state in range(REPORTED):
        rows = np.isfinite(validation.errors[:, state])
        errors, results = validation.errors[rows, state], validation.results[rows]
        if len(errors) < 20 or np.median(np.abs(errors)) < 1e-12:
            if state == LOAD_ANGLE:
                calibration[:, state] = calibration[:, DELTA]
            continue
        own = results[:, VARIANCE + state]
        terms = np.array([own, results[:, CHANGE + state] ** 2, np.ones(len(own))])
        factors = _likeliest_mix(terms, errors**2)
        scores = errors / np.sqrt(factors @ terms)
        widening = _widening(scores, validation.scenario[rows])
        calibration[:3, state] = factors * widening**2
        calibration[3, state] = _most_taken(calibration[:3, state], terms, errors)
    return calibration


def _most_taken(factors: Floats, terms: Floats, errors: Floats) -> float:
    """The least that shrinking may take from a variance without the intervals growing idle.

    Validation shows that the filter is too cautious only at the variances that it met there.
    """
    own, fitted = terms[0], factors @ terms
    held = np.mean(errors**2 < Z_95**2 * fitted)
    for level in (1.2 * np.median(own), *np.quantile(own, [0.75, 0.9, 0.97])):
        taken = max(1.0 - factors[0], 0.0) * float(level)
        variance = fitted + np.maximum(own - taken - factors[0] * own, 0.0)
        if np.mean(errors**2 < Z_95**2 * variance) <= held + 0.015:
            break
    return taken


def _likeliest_mix(terms: Floats, squares: Floats) -> Floats:
    """Factors (3,) of the variance's terms (3, n), under a Student's t with 8 degrees."""
    unit = np.array([1.0, 1.0, np.median(terms[0])])
    scaled = terms * unit[:, None]

    def loss(logs: Floats) -> float:
        variance = np.exp(logs) @ scaled
        # A little is charged for the extra terms, which the filter's own should make needless.
        extra = 0.02 * np.mean(1.0 - np.exp(logs[0]) * scaled[0] / variance)
        return float(np.mean(np.log(variance) + 9.0 * np.log1p(squares / variance / 8.0)) + extra)

    bounds = [(-4.0, 12.0), (-20.0, 6.0), (-12.0, 20.0)]
    # One start for errors that the filter knows of, and one for a bias that it cannot see.
    bias = np.clip(np.log(np.median(squares) / unit[2] + 1e-9), -2.0, 20.0)
    fits = [minimize(loss, [0.0, -5.0, floor], bounds=bounds) for floor in (-2.0, bias)]
    factors: Floats = np.exp(min(fits, key=lambda fit: fit.fun).x) * unit
    return factors


def _widening(scores: Floats, scenario: Integers) -> float:
    """The factor on the error bars with which they hold 95% of new errors like these scores.

    The part of the error that is constant through a scenario is seen once per scenario, however
    many frames there are. That gives the width's degrees of freedom (Satterthwaite, 1946), and so
    Student's quantile in place of the normal one.
    """
    width = float(np.quantile(np.abs(scores), 0.95)) / Z_95
    scores = np.clip(scores, -4.0 * width, 4.0 * width)
    frames = np.bincount(scenario)
    seen = frames > 0
    offsets = np.bincount(scenario, scores)[seen] / frames[seen]
    constant = min(np.mean(offsets**2) / (np.mean(scores**2) + 1e-300), 1.0)
    # Errors that drift are a small sample too: about ten independent ones per scenario.
    freedom = seen.sum() / (constant**2 + 0.1 * (1.0 - constant) ** 2)
    width = max(width, float(np.sqrt(np.mean(offsets**2))))
    return width * float(stats.t.ppf(0.975, max(freedom, 2.0))) / Z_95

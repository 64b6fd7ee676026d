"""One method's scores on the windows of one scenario."""

from mlse.evaluation.inertia.windows import LEVELS, Windows
from mlse.evaluation.scores import Score
from mlse.evaluation.scoring import accuracy_scores, status_scores, whole_state

_METRICS = ("mape", "bias_percent", "max_error_percent")


def score(windows: Windows) -> list[Score]:
    """All elements of a level are scored together, in per cent of their own truth."""
    parts: list[Score] = []
    for level in LEVELS:
        chosen = windows.at(level)
        true, std = (
            windows.truth[:, chosen],
            None if windows.std is None else windows.std[:, chosen],
        )
        parts += accuracy_scores(level, windows.values[:, chosen] - true, true, std, _METRICS)
    return [*whole_state(parts), *parts, *status_scores(windows.status)]

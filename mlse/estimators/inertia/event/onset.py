"""Finding the frame at which a disturbance begins."""

import numpy as np
import pandas as pd

from mlse.core.arrays import Floats
from mlse.estimators.inertia.event.response import FAST_FRAMES_PER_S

# A change over any of these spans is sudden at this many times its RMS before the slot.
_SPANS_S, _SUDDEN = (0.0, 0.1, 0.25), 6.0
# It lasts if, over these times after the onset, it is this many standard deviations.
_LASTING_S, _SLOW_LASTING_S, _LASTING = (0.5, 1.5), (2.0, 5.0), 4.0
# A PMU near the disturbance swings back at first. Then the change must reach the least size for a
# moment, and keep this share of it over the later time.
_MOMENT_S, _KEPT, _KEPT_S = 0.25, 0.25, (1.5, 2.9)
_SHARE_OF_CHANNELS = 0.25
_LEAST_NOISE_HZ = 1e-5


def find_onset(
    frequencies: Floats, slot: slice, frame_rate: float, min_change_hz: float
) -> int | None:
    """The first frame of the slot at which frequencies (frames, channels) change, or None.

    The change must be sudden, against the frames before the slot, in a quarter of the channels or
    more. It must also last, which a glitch or a line's trip does not.
    """
    is_fast = frame_rate >= FAST_FRAMES_PER_S
    # Slow data is rounded, and a few equal readings say little of its noise.
    least_hz = _SUDDEN * _LEAST_NOISE_HZ if is_fast else _KEPT * min_change_hz
    live = np.isfinite(frequencies[: slot.stop]).mean(axis=0) > 0.5
    frequencies = frequencies[:, live]
    sudden = np.zeros((slot.stop - slot.start, live.sum()), dtype=np.bool_)
    for span in (max(round(seconds * frame_rate), 1) for seconds in _SPANS_S):
        changes = np.abs(frequencies[span : slot.stop] - frequencies[: slot.stop - span])
        before, within = np.split(changes, [slot.start - span])
        known = np.isfinite(before)
        rms = np.sqrt(np.nansum(before**2, axis=0) / np.maximum(known.sum(axis=0), 1))
        sudden |= (within > np.maximum(_SUDDEN * rms, least_hz)) & known.any(axis=0)
    needed = max(_SHARE_OF_CHANNELS * live.sum(), 1)
    for onset in slot.start + np.flatnonzero(sudden.sum(axis=1) >= needed):
        if _lasts(frequencies, onset, frame_rate, min_change_hz):
            return int(onset)
    return None


def _lasts(frequencies: Floats, onset: int, frame_rate: float, min_change_hz: float) -> bool:
    # pandas passes over empty cells without a warning.
    cells = pd.DataFrame(frequencies)
    changes, noise = cells - cells[:onset].median(), _LASTING * cells[:onset].std().median()

    def change(span_s: tuple[float, float]) -> float:
        first, last = (onset + round(seconds * frame_rate) for seconds in span_s)
        return float(changes[first:last].median().median())

    if frame_rate < FAST_FRAMES_PER_S:
        return bool(abs(change(_SLOW_LASTING_S)) > max(min_change_hz, noise))
    if abs(change(_LASTING_S)) > max(min_change_hz, noise):
        return True
    kept = change(_KEPT_S)
    moments = (change((start, start + _MOMENT_S)) for start in np.arange(0.1, _KEPT_S[1], 0.2))
    lasting = abs(kept) > max(_KEPT * min_change_hz, noise)
    return lasting and any(np.sign(kept) * moment > min_change_hz for moment in moments)


def sharpest_step(powers: Floats, near: int, frame_rate: float) -> int:
    """The frame near this one at which powers (frames, machines) jump the most.

    Power jumps at once, while frequency may take some frames to show a change.
    """
    first = near - round(_SPANS_S[-1] * frame_rate)
    steps = np.abs(np.diff(powers[first - 1 : near + 3], axis=0))
    return first + int(np.median(steps, axis=1).argmax())

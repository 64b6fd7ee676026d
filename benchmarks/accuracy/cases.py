"""The cases in which ``gp-ukf`` is measured, and their targets."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from benchmarks.targets import Target

# Development used the seeds 0 and 1.
SEED = 2017
GROUPS = ("topology", "ramp", "fault", "parameters")
COVERAGES = ("angle_coverage", "speed_coverage", "lowest_coverage", "highest_coverage")

_BORROWED = "The targets are those of clean IEEE 14 data, for comparison."
# Made of the test split's trajectories, for the models that are trained at 65 dB and 60 frames/s.
_OTHER_SENSORS = {
    "splits.test-offset": {
        "reuse": "test",
        "sensors": {"frequency_offset_hz": 0.1, "angle_offset_deg": [-180, 180]},
    },
    "splits.test-faulty": {
        "reuse": "test",
        "sensors": {"dropout_share": 0.02, "dropout_frames": 4, "outlier_share": 0.002},
    },
    "splits.test-noisier": {"reuse": "test", "sensors": {"snr_db": 45, "std_columns": True}},
}


@dataclass(frozen=True)
class Case:
    name: str
    title: str
    targets: Mapping[str, Target]
    changes: Mapping[str, Any] = field(default_factory=dict)
    """Laid over the recipe, for training and testing alike."""
    split: str = "test"
    recipe: str = "ieee14-generators"
    inputs: str = "auto"
    note: str = ""

    def recipe_settings(self, scenarios: int) -> dict[str, Any]:
        return {
            "seed": SEED,
            **{f"splits.test.groups.{group}.count": scenarios for group in GROUPS},
            **{f"splits.{split}.count": 0 for split in ("test-45db", "test-field")},
            **self.changes,
        }


def targets(snr_db: int, frame_rate: int = 60) -> dict[str, Target]:
    """Twice the errors are allowed below 60 frames/s."""
    mild, severe, speed = {65: (0.05, 0.12, 6e-5), 45: (0.25, 0.25, 1.3e-4)}[snr_db]
    most = {
        "angle_rmse_deg.topology": mild,
        "angle_rmse_deg.ramp": mild,
        "angle_rmse_deg.fault": severe,
        "angle_rmse_deg.parameters": severe,
        "speed_rmse_pu": speed,
        **({"worst_norm_ratio": 0.01} if snr_db == 65 else {}),
    }
    slack = 1 if frame_rate == 60 else 2
    errors = {name: Target(most=slack * value) for name, value in most.items()}
    return errors | dict.fromkeys(COVERAGES, Target(0.90, 0.99))


def _plain(frame_rate: int, snr_db: int) -> Case:
    changes = {"sensors.frame_rate": frame_rate, "sensors.snr_db": snr_db}
    return Case(
        f"{frame_rate}fps-{snr_db}db",
        f"{frame_rate} frames/s, {snr_db} dB",
        targets(snr_db, frame_rate),
        changes | (_OTHER_SENSORS if (frame_rate, snr_db) == (60, 65) else {}),
    )


_BASE = _plain(60, 65)
_WITH_INPUTS = (
    *(_plain(frame_rate, snr_db) for frame_rate in (60, 30, 50) for snr_db in (65, 45)),
    replace(_BASE, name="offset", title="0.1 Hz off nominal, any angle", split="test-offset"),
    Case(
        "50hz",
        "50 Hz system, 50 frames/s",
        targets(65, 50),
        {"frequency_hz": 50, "sensors.frame_rate": 50},
    ),
    replace(
        _BASE,
        name="noisier",
        title="trained at 65 dB, run at 45 dB",
        targets=targets(45),
        split="test-noisier",
        note="The tables state their noise in `.std` columns.",
    ),
    replace(
        _BASE,
        name="faulty",
        title="dropouts and outliers",
        split="test-faulty",
        note=f"2% of frames are lost and 0.2% of readings are outliers. {_BORROWED}",
    ),
    Case("ieee39", "IEEE 39", targets(65), recipe="ieee39-generators", note=_BORROWED),
    Case("delay", "PMU filter delay of 20 ms", {}, {"sensors.filter_delay_s": 0.02}),
)
CASES = {
    case.name: case
    for each in _WITH_INPUTS
    for case in (
        replace(each, name=f"{each.name}-inputs", title=f"{each.title}, Pm and vf measured"),
        replace(
            each,
            name=f"{each.name}-terminal",
            title=f"{each.title}, terminal only",
            inputs="terminal",
        ),
    )
}

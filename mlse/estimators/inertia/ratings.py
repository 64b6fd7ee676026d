"""The machines' ratings, given alone or as part of a machines file."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, PositiveFloat, StringConstraints, model_validator

from mlse.core.channels import ID_PATTERN
from mlse.core.errors import suggestion
from mlse.core.machines_file import MachineEntry, MachinesFile
from mlse.core.settings import Settings


class Rating(Settings):
    """What is read of a ``[machines.<id>]``. Other keys are ignored, unless they are misspelt."""

    mva: PositiveFloat
    delay_s: float = Field(default=0.0, ge=0.0, le=0.5)
    """How long before their stamps the terminal's measurements were taken."""

    @model_validator(mode="before")
    @classmethod
    def _rating_alone(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        for key in given:
            if key not in (known := MachineEntry.model_fields):
                raise ValueError(f"unknown key '{key}'. {suggestion(str(key), known)}")
        return {key: value for key, value in given.items() if key in cls.model_fields}


def settings_from_card(card: Mapping[str, Any]) -> dict[str, Any]:
    """Plain settings from a ``dataset.toml``."""
    machines = card.get("machines", {}).items()
    ratings = {name: {"mva": entry["mva"]} for name, entry in machines if "mva" in entry}
    return {"machines": ratings} | {k: card[k] for k in ("frequency_hz", "frame_rate") if k in card}


class RatedSettings(Settings):
    """Settings that a machines file can give. Its keys for the generator filters are dropped."""

    machines: dict[Annotated[str, StringConstraints(pattern=f"^{ID_PATTERN}$")], Rating] = Field(
        default_factory=dict
    )

    @model_validator(mode="before")
    @classmethod
    def _from_machines_file(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        unused = MachinesFile.model_fields.keys() - cls.model_fields.keys()
        values = {key: value for key, value in given.items() if key not in unused}
        # Inertia is read from the terminals alone in any case.
        return values | {"inputs": "auto"} if values.get("inputs") == "terminal" else values

"""What a split takes from its recipe, and a group from its split."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pydantic import model_validator

from mlse.core.settings import Settings, merge
from mlse.simulation.splits import RecipeKeys, check_splits, overlay


class InheritingRecipe(RecipeKeys):
    CONDITIONS: ClassVar[type[Settings]]
    """The keys that go from the recipe to each split with groups, and on to those."""
    INSTRUMENTS: ClassVar[str]
    """The section that goes to every split, and no further."""

    # Each kind declares the field itself, so that it comes last in a dataset's card.
    if TYPE_CHECKING:
        splits: Mapping[str, Any]

    @model_validator(mode="after")
    def _check_splits(self) -> Self:
        check_splits(self.splits, self.INSTRUMENTS)
        return self

    def resolved(self) -> Self:
        """The same recipe, with what splits and groups inherit written out in each."""
        splits, conditions = {}, self.CONDITIONS.model_fields
        for name, split in self.splits.items():
            full = _inherit(split, self, [self.INSTRUMENTS])
            if split.reuse is None:
                full = _inherit(full, self, conditions)
                groups = {n: _inherit(group, full, conditions) for n, group in split.groups.items()}
                full = full.model_copy(update={"groups": groups})
            splits[name] = full
        return self.model_copy(update={"splits": splits})

    def as_toml(self) -> dict[str, Any]:
        """Plain values, which read back as a recipe for the same dataset."""
        simulated = {*self.CONDITIONS.model_fields, "groups"}
        reusing = {name: simulated for name, s in self.splits.items() if s.reuse is not None}
        return self.resolved().model_dump(
            mode="json", exclude_none=True, exclude={"splits": reusing}
        )


def _inherit(child: Settings, parent: Settings, keys: Iterable[str]) -> Settings:
    """A table is laid over the parent's key by key. Any other value replaces it, if given."""
    values: dict[str, Any] = {}
    for key in keys:
        own, above = getattr(child, key), getattr(parent, key)
        if isinstance(own, Settings):
            values[key] = overlay(above, own)
        elif isinstance(own, Mapping):
            values[key] = merge(above, own)
        elif key not in child.model_fields_set:
            values[key] = above
    return child.model_copy(update=values)

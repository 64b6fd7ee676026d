"""The state that a table gives. Each channel holds until a later row changes it."""

from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Floats
from mlse.core.errors import TableError, located
from mlse.grid.network import Grid
from mlse.grid.switching import Changes, changes_of, control_of


class Stated(NamedTuple):
    changes: Changes = ()
    channels: tuple[str, ...] = ()
    cells: bytes = b""
    """The last row's, since most rows only repeat them."""

    def after(self, grid: Grid, channels: tuple[str, ...], cells: Floats, row: int) -> "Stated":
        """The state after the ``cells`` of one more ``row``, which is counted from 1."""
        if channels == self.channels and cells.tobytes() == self.cells:
            return self
        state = dict(self.changes)
        for channel, value in zip(channels, cells.tolist(), strict=True):
            if value != value:
                continue
            with located(f"row {row}", TableError):
                control = control_of(grid, channel)
            is_valid = control.least <= value <= control.most
            if value != control.usual and not (
                is_valid and (value % 1 == 0 or not control.is_stepped)
            ):
                wanted = "a whole number" if control.is_stepped else "a number"
                raise TableError(
                    f"row {row}, column '{channel}': {value:g} is outside its range. Write "
                    f"{wanted} from {control.least:g} to {control.most:g}, or nothing."
                )
            # A ratio that a file has rounded is still the case's.
            state[channel] = control.usual if np.isclose(value, control.usual, 1e-6) else value
        return Stated(changes_of(grid, state), channels, cells.tobytes())

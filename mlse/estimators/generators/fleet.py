"""The estimator over all machines: tables and frames in, estimates out."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlse.core.arrays import Floats, Integers
from mlse.core.channels import GEN_INPUTS, GEN_STATES, GEN_TERMINAL, STD, gen_channels
from mlse.core.clock import Clock, check_frame_rate, skipped_frames
from mlse.core.errors import TableError, listing
from mlse.core.frames import check_state, frame_cells
from mlse.core.parts import InParts, blocks
from mlse.core.results import Estimate, Status, worst_status
from mlse.core.tables import as_table, columns, elapsed, times
from mlse.estimators.generators.dynamics import DELTA, ESTIMATED, SLIP
from mlse.estimators.generators.machine import MachineFilter, MachineState
from mlse.estimators.generators.memory import MOST_VOLTAGE, READINGS
from mlse.estimators.generators.tracking import (
    CHANGE,
    DEGRADED,
    LOG_LIKELIHOOD,
    MEAN,
    OUT_OF_RANGE,
    VARIANCE,
    Frames,
)

QUANTITIES = (*GEN_TERMINAL, *GEN_INPUTS)
# From the filter's units to the tables'.
STATE_SCALE = np.where(np.arange(ESTIMATED) == DELTA, np.degrees(1.0), 1.0)
STATE_OFFSET = np.where(np.arange(ESTIMATED) == SLIP, 1.0, 0.0)
# The filter needs some noise on every reading; this is 110 dB.
LEAST_STD = 3e-6


def reading_scale(base_mva: float) -> Floats:
    """What the filter's unit of each of QUANTITIES is in a table."""
    return np.array([1.0, np.degrees(1.0), base_mva, base_mva, base_mva, 1.0])


def noise_variances(stated: Floats, usual: Floats) -> Floats:
    """From each reading's stated standard deviation or, where it has none, the usual one."""
    return np.fmax(np.where(np.isnan(stated), usual, stated), LEAST_STD) ** 2


def error_bars(results: Floats, calibration: Floats) -> Floats:
    """Standard deviations (..., ESTIMATED) from results (..., RESULTS).

    The rows of ``calibration`` (..., 4, ESTIMATED) scale the filter's own variance, scale the
    squared change per frame (the error of a delayed reading), add a floor (that of a bias), and
    limit what the first may take away: the excess that a gap or a start adds is never shrunk.
    """
    own = results[..., VARIANCE:CHANGE]
    variance = np.maximum(calibration[..., 0, :] * own, own - calibration[..., 3, :])
    variance += calibration[..., 1, :] * results[..., CHANGE:LOG_LIKELIHOOD] ** 2
    return np.sqrt(variance + calibration[..., 2, :])


@dataclass(frozen=True)
class Machine:
    id: str
    filter: MachineFilter
    base_mva: float
    reading_std: Floats
    """(READINGS,) in the filter's units; NaN for an input that is never read."""
    calibration: Floats
    """(4, ESTIMATED), as ``error_bars`` takes it."""


class FleetState(NamedTuple):
    machines: tuple[MachineState, ...]
    clock: Clock
    origin: Any
    """The first frame's time."""


@dataclass(frozen=True)
class Fleet(InParts):
    """Independent filters, one per machine, on a common clock."""

    machines: tuple[Machine, ...]
    frame_rate: float
    needs_inputs: bool
    """Whether a table must have the Pm and vf columns that the machines read."""

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return tuple(c for m in self.machines for c in gen_channels(m.id, GEN_STATES))

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        return tuple(np.array(self._channels)[np.isfinite(self._std).ravel()].tolist())

    def estimate_parts(self, tables: Iterable[pd.DataFrame]) -> Iterator[Estimate]:
        state = self.initial_state()
        for table in map(as_table, tables):
            time, cells = times(table), columns(table, self._columns)
            if state.clock.rows == 0:
                self._check_columns(table.columns)
                check_frame_rate(elapsed(time, time[0]), self.frame_rate)
                self._check_voltages(cells[:, : len(self._channels) : READINGS])
            for rows in blocks(len(time), len(self._columns)):
                state, estimate = self._advance(state, time[rows], cells[rows])
                yield estimate

    def initial_state(self) -> FleetState:
        return FleetState((MachineState(),) * len(self.machines), Clock(), None)

    def step(self, state: FleetState, frame: Mapping[str, Any]) -> tuple[FleetState, Estimate]:
        """A channel that the frame lacks is not measured in it."""
        check_state(isinstance(state, FleetState) and len(state.machines) == len(self.machines))
        if state.clock.rows == 0 and not any(channel in frame for channel in self.inputs):
            self._check_columns(frame)
        number = state.clock.rows + 1
        return self._advance(state, *frame_cells(frame, self._columns, len(self._channels), number))

    def _advance(
        self, state: FleetState, time: NDArray[Any], cells: Floats
    ) -> tuple[FleetState, Estimate]:
        origin = time[0] if state.origin is None else state.origin
        if origin.dtype != time.dtype:
            raise TableError(f"Frame {state.clock.rows + 1} mixes seconds with time stamps.")
        clock, skipped = skipped_frames(state.clock, elapsed(time, origin), self.frame_rate)
        # (2, machines, rows, READINGS), so that each machine's frames lie together.
        cells = cells.reshape(len(time), 2, -1, READINGS).transpose(1, 2, 0, 3)
        readings, stated = np.ascontiguousarray(cells / self._scale[:, None])
        readings = np.where(np.isnan(self._std)[:, None], np.nan, readings)
        variances = noise_variances(stated, self._std[:, None])
        states, each, each_flags = zip(
            *(
                machine.filter.advance(before, Frames(readings[i], variances[i], skipped))
                for i, (machine, before) in enumerate(
                    zip(self.machines, state.machines, strict=True)
                )
            ),
            strict=True,
        )
        results, flags = np.stack(each, axis=1), np.stack(each_flags, axis=1)
        codes = np.where(flags & OUT_OF_RANGE, Status.OUT_OF_RANGE, (flags & DEGRADED) > 0)
        codes[np.isnan(results[:, :, MEAN])] = Status.FAILED
        estimate = Estimate(
            time=time,
            channels=self.outputs,
            values=(results[:, :, MEAN:VARIANCE] * STATE_SCALE + STATE_OFFSET).reshape(
                len(time), -1
            ),
            std=(error_bars(results, self._calibration) * STATE_SCALE).reshape(len(time), -1),
            status=worst_status(codes),
            rejected=self._rejected(flags),
            elements={f"gen.{m.id}": codes[:, i] for i, m in enumerate(self.machines)},
        )
        return FleetState(states, clock, origin), estimate

    def _rejected(self, flags: Integers) -> list[str]:
        names = [""] * len(flags)
        for row, machine in zip(*np.nonzero(flags % DEGRADED), strict=True):
            own = self._channels[machine * READINGS :]
            dropped = [own[bit] for bit in range(READINGS) if flags[row, machine] >> bit & 1]
            names[row] = " ".join([names[row], *dropped]).lstrip()
        return names

    def _check_columns(self, present: Any) -> None:
        terminal = [c for m in self.machines for c in gen_channels(m.id, GEN_TERMINAL)]
        needed = self.inputs if self.needs_inputs else terminal
        if missing := [channel for channel in needed if channel not in present]:
            remedy = (
                "If a machine's PMU is out, keep its columns and leave them empty."
                if set(missing) & set(terminal)
                else "For a PMU alone, train with --set inputs=terminal."
            )
            raise TableError(
                f"The estimator needs {listing(missing)}, which the data lacks. {remedy}"
            )

    def _check_voltages(self, voltages: Floats) -> None:
        for machine, column in zip(self.machines, voltages.T, strict=True):
            live = column[column > 0]
            if live.size and (usual := np.median(live)) > MOST_VOLTAGE:
                raise TableError(
                    f"gen.{machine.id}.vm_pu is about {usual:.4g}, which is no per-unit voltage. "
                    "Divide it by the machine's base voltage."
                )

    @cached_property
    def _channels(self) -> tuple[str, ...]:
        return tuple(c for m in self.machines for c in gen_channels(m.id, QUANTITIES))

    @cached_property
    def _columns(self) -> tuple[str, ...]:
        return (*self._channels, *(channel + STD for channel in self._channels))

    @cached_property
    def _scale(self) -> Floats:
        return np.array([reading_scale(machine.base_mva) for machine in self.machines])

    @cached_property
    def _std(self) -> Floats:
        return np.array([machine.reading_std for machine in self.machines])

    @cached_property
    def _calibration(self) -> Floats:
        return np.array([machine.calibration for machine in self.machines])

"""PSS/E's transformers, in any of their units, as branches.

Each winding is an ideal transformer from its bus, and the impedance lies between those. A
three-winding transformer is a star of three branches around a bus of its own.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Complexes, Floats
from mlse.formats.cases.psse.fields import Record, as_id, as_number, unused_id
from mlse.formats.cases.psse.network import Branch, Bus, Correction
from mlse.formats.cases.psse.sections import RawFile
from mlse.formats.cases.two_ports import MIN_IMPEDANCE_PU
from mlse.grid.network import BusKind

_OPEN_WINDING = {2: 1, 3: 2, 4: 0}
"""By STAT: the one winding that is out of service."""
_PHASE_SHIFTERS = (3, 5)


class _Table(NamedTuple):
    """Factors on an impedance, by the ``ratio_pu`` or the ``shift_deg`` of a winding."""

    winding: int
    quantity: str
    steps: Floats
    factors: Complexes
    present: float


class Transformers:
    def __init__(self, raw: RawFile, buses: Mapping[str, Bus]) -> None:
        self._base, self._version, self._buses = raw.base_mva, raw.version, buses
        self._tables = {t[0].whole("I"): t for t in raw.sections["impedance correction"]}

    def two_windings(self, lines: Sequence[Record], ends: Sequence[str]) -> Branch:
        first, pairs, *windings = lines
        high, low = (self._ratio(first, *pair) for pair in zip(windings, ends, strict=True))
        impedance = self._impedance(first, pairs, "1-2")
        table = self._table(windings[0], windings, 0, high)
        (impedance,), (corrections,) = _corrected(np.array([[impedance]]), [table], low)
        tap, shift_deg = high / low, windings[0].number("ANG")
        in_service = bool(first.code("STAT"))
        if in_service and impedance == 0 and (tap != 1 or shift_deg):
            raise pairs.fault("this transformer has no impedance. Give it its reactance.")
        shunts = (self._magnetising(lines, ends[0]), 0j)
        impedance *= low * low
        return Branch(
            (ends[0], ends[1]), impedance, in_service, shunts, tap, shift_deg, corrections
        )

    def three_windings(
        self, lines: Sequence[Record], ends: Sequence[str]
    ) -> tuple[str, Bus, list[Branch]]:
        """The star point's id and bus, and a branch to it from each end.

        Winding 1's leg has Z₁ = (Z₁₂ + Z₃₁ − Z₂₃) / 2, and the others likewise. The windings'
        tables correct Z₁, Z₂ and Z₃ or, with ZCOD = 1, Z₁₂, Z₂₃ and Z₃₁. Only one winding may then
        be adjustable, and all three tables follow its tap.
        """
        first, pairs, *windings = lines
        star = unused_id("_".join([*ends, as_id(first.text("CKT"))]), self._buses)
        status = first.code("STAT", range(5))
        between = np.array([self._impedance(first, pairs, pair) for pair in ("1-2", "2-3", "3-1")])
        ratios = [self._ratio(first, *pair) for pair in zip(windings, ends, strict=True)]
        by_pair = self._version >= 34 and first.code("ZCOD", default=0)
        moving = [index for index, winding in enumerate(windings) if winding.whole("COD")]
        follows = moving * 3 if by_pair and len(moving) == 1 else range(3)
        tables = [
            self._table(winding, windings, index, ratios[index])
            for winding, index in zip(windings, follows, strict=True)
        ]
        shares = (0.5 - np.roll(np.eye(3), 1, axis=1)) * between
        impedances, corrections = _corrected(shares if by_pair else np.diag(shares.sum(1)), tables)
        legs = []
        for index, (winding, end) in enumerate(zip(windings, ends, strict=True)):
            impedance, ratio = impedances[index], ratios[index]
            legs.append(
                Branch(
                    (end, star),
                    # Sound data can leave a leg with none, and a link cannot have a tap.
                    impedance if abs(impedance) > MIN_IMPEDANCE_PU else 1j * MIN_IMPEDANCE_PU,
                    status != 0 and _OPEN_WINDING.get(status) != index,
                    (0j if index else self._magnetising(lines, end), 0j),
                    ratio,
                    winding.number("ANG"),
                    corrections[index],
                )
            )
        dead = BusKind.OUT_OF_SERVICE
        live = any(leg.in_service and self._buses[leg.ends[0]].kind != dead for leg in legs)
        bus = Bus(
            BusKind.LOAD if live else dead,
            vm_pu=pairs.positive("VMSTAR", 1.0),
            va_deg=pairs.number("ANSTAR"),
            area=self._buses[ends[0]].area,
            vm_min_pu=-np.inf,
            vm_max_pu=np.inf,
        )
        return star, bus, legs

    def _ratio(self, first: Record, winding: Record, bus: str) -> float:
        """A winding's ratio in pu of its bus's voltage. CW 2 gives kV, and 3 per unit of NOMV."""
        code = first.code("CW", (1, 2, 3))
        if code == 2:
            base_kv = self._base_kv(winding, bus)
            return winding.positive("WINDV", base_kv) / base_kv
        return winding.positive("WINDV", 1.0) * (self._rating(winding, bus) if code == 3 else 1.0)

    def _rating(self, winding: Record, bus: str) -> float:
        """The winding's rated voltage over its bus's."""
        rated_kv = winding.positive("NOMV", 0.0)
        return rated_kv / self._base_kv(winding, bus) if rated_kv else 1.0

    def _base_kv(self, winding: Record, bus: str) -> float:
        if not (base_kv := self._buses[bus].base_kv):
            raise winding.fault(f"this winding is in kV, but bus {bus} has no BASKV. Give it.")
        return base_kv

    def _impedance(self, first: Record, pairs: Record, pair: str) -> complex:
        """The impedance between two windings, on the system's base.

        CZ 2 gives it on the windings' MVA, and CZ 3 as the load loss in watts and |Z|.
        """
        code, mva = first.code("CZ", (1, 2, 3)), pairs.positive(f"SBASE{pair}", self._base)
        real, other = pairs.number(f"R{pair}"), pairs.number(f"X{pair}", None)
        if code == 3:
            real /= 1e6 * mva
            other = _imaginary_part(other, real, pairs, f"the load loss R{pair} exceeds X{pair}")
        return complex(real, other) * (1.0 if code == 1 else self._base / mva)

    def _magnetising(self, lines: Sequence[Record], bus: str) -> complex:
        """The magnetising admittance, on the system's base.

        CM 2 gives it as the no-load loss in watts and the exciting current, at the winding's
        rating.
        """
        first, pairs, winding = lines[:3]
        given = first.complex("MAG1", "MAG2")
        if first.code("CM", (1, 2)) == 1 or not given:
            return given
        mva, rating = pairs.positive("SBASE1-2", self._base), self._rating(winding, bus)
        real = given.real / (1e6 * mva)
        # A datasheet may give the loss alone.
        size = given.imag or real
        imaginary = _imaginary_part(size, real, first, "the no-load loss MAG1 exceeds MAG2")
        return complex(real, -abs(imaginary)) * mva / self._base / rating / rating

    def _table(
        self, winding: Record, windings: Sequence[Record], follows: int, ratio: float
    ) -> _Table | None:
        """A winding's table, by the ``ratio`` of the one that it ``follows``, or by its angle."""
        if not (number := winding.whole("TAB")):
            return None
        if number not in self._tables:
            raise winding.fault(f"there is no impedance correction table {number}. Correct TAB.")
        lines, width = self._tables[number], 3 if self._version >= 34 else 2
        cells = [as_number(field or "0") for line in lines for field in line.fields][1:]
        rows = np.array(cells[: len(cells) // width * width], np.float64).reshape(-1, width)
        factors = rows[:, 1] + (1j * rows[:, 2] if width == 3 else 0j)
        steps, factors = rows[factors != 0, 0], factors[factors != 0]
        if None in cells or not len(steps) or (np.diff(steps) <= 0).any():
            raise lines[0].fault("a correction table needs numbers, in rising steps. Correct it.")
        # Ratios are never negative or as large as 2, so such a table is one of angles.
        tapped = windings[follows]
        if abs(tapped.whole("COD")) in _PHASE_SHIFTERS or steps[0] < 0 or steps[-1] > 2:
            return _Table(follows, "shift_deg", steps, factors, tapped.number("ANG"))
        return _Table(follows, "ratio_pu", steps, factors, ratio)


def _corrected(
    shares: Complexes, tables: Sequence[_Table | None], low: float = 1.0
) -> tuple[list[complex], list[tuple[Correction, ...]]]:
    """Each branch's impedance, and how that follows the windings.

    ``shares`` (branches, tables) are the parts of the impedances that each table corrects. A
    branch's ratio is its winding's over ``low``.
    """
    present = [np.interp(t.present, t.steps, t.factors) if t else 1.0 for t in tables]
    impedances: list[complex] = (shares @ present).tolist()
    corrections: list[tuple[Correction, ...]] = [() for _ in impedances]
    for branch, column in np.argwhere(shares).tolist():
        if (table := tables[column]) and abs(impedances[branch]) > MIN_IMPEDANCE_PU:
            change = shares[branch, column] * (table.factors - present[column]) / impedances[branch]
            values = table.steps / (low if table.quantity == "ratio_pu" else 1.0)
            offset = table.winding - branch
            corrections[branch] += (Correction(offset, table.quantity, values, 1 + change),)
    return impedances, corrections


def _imaginary_part(size: float, real: float, record: Record, cause: str) -> float:
    """The imaginary part of a number with this magnitude and real part, signed like ``size``."""
    if abs(real) > abs(size):
        raise record.fault(f"{cause}, which is the whole in per unit. Correct one of them.")
    return math.copysign(math.sqrt(size * size - real * real), size)

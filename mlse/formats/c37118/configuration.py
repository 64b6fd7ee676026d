"""The frames CFG-1 and CFG-2 (clause 6.4), which say how to read the data frames."""

import struct
from dataclasses import dataclass

from mlse.core.errors import TableError

NAME_SIZE = 16
_STATION = struct.Struct(">16sHHHHH")
_POLAR, _FLOAT_PHASORS, _FLOAT_ANALOGS, _FLOAT_FREQUENCY = 1, 2, 4, 8
_LOW_24 = 0xFFFFFF


@dataclass(frozen=True)
class Phasor:
    name: str
    is_current: bool = False
    scale: int = 100_000
    """Of an integer, in 10 µV or 10 µA per bit. Floats are not scaled."""


@dataclass(frozen=True)
class Digital:
    """A word of 16 bits."""

    names: tuple[str, ...]
    """From the least significant bit up."""
    valid: int
    """A mask of the bits in use."""


@dataclass(frozen=True)
class Pmu:
    station: str
    idcode: int
    phasors: tuple[Phasor, ...] = ()
    analogs: tuple[str, ...] = ()
    digitals: tuple[Digital, ...] = ()
    nominal_hz: int = 60
    polar: bool = True
    float_phasors: bool = True
    float_analogs: bool = True
    float_frequency: bool = True


@dataclass(frozen=True)
class Configuration:
    idcode: int
    time_base: int
    """FRACSEC's counts per second."""
    data_rate: int
    """Frames per second or, if negative, seconds per frame."""
    pmus: tuple[Pmu, ...]

    @property
    def frame_rate(self) -> float | None:
        if self.data_rate == 0:
            return None
        return float(self.data_rate) if self.data_rate > 0 else -1.0 / self.data_rate


def configuration_body(configuration: Configuration) -> bytes:
    parts = [struct.pack(">IH", configuration.time_base, len(configuration.pmus))]
    for pmu in configuration.pmus:
        form = _POLAR * pmu.polar | _FLOAT_PHASORS * pmu.float_phasors
        form |= _FLOAT_ANALOGS * pmu.float_analogs | _FLOAT_FREQUENCY * pmu.float_frequency
        counts = len(pmu.phasors), len(pmu.analogs), len(pmu.digitals)
        parts.append(_STATION.pack(_padded(pmu.station), pmu.idcode, form, *counts))
        bits = [name for word in pmu.digitals for name in word.names]
        parts += map(_padded, [*(phasor.name for phasor in pmu.phasors), *pmu.analogs, *bits])
        units = [phasor.is_current << 24 | phasor.scale for phasor in pmu.phasors]
        units += [1] * len(pmu.analogs) + [word.valid for word in pmu.digitals]
        parts.append(struct.pack(f">{len(units)}IHH", *units, pmu.nominal_hz == 50, 0))
    return b"".join([*parts, struct.pack(">h", configuration.data_rate)])


def parse_configuration(idcode: int, body: bytes) -> Configuration:
    try:
        time_base, count = struct.unpack_from(">IH", body)
        at, pmus = 6, []
        for _ in range(count):
            pmu, at = _pmu(body, at)
            pmus.append(pmu)
        (data_rate,) = struct.unpack(">h", body[at:])
    except struct.error:
        raise TableError("its length does not fit the channels that it lists") from None
    if not pmus:
        raise TableError("it lists no PMU")
    if not time_base & _LOW_24:
        raise TableError("its TIME_BASE is 0")
    return Configuration(idcode, time_base & _LOW_24, data_rate, tuple(pmus))


def _pmu(body: bytes, at: int) -> tuple[Pmu, int]:
    station, idcode, form, phasors, analogs, words = _STATION.unpack_from(body, at)
    at += _STATION.size
    plain = phasors + analogs
    names_end = at + NAME_SIZE * (plain + 16 * words)
    tail = struct.Struct(f">{plain + words}IHH")
    *units, nominal, _changes = tail.unpack_from(body, names_end)
    names = [_text(body[start : start + NAME_SIZE]) for start in range(at, names_end, NAME_SIZE)]
    pmu = Pmu(
        station=_text(station),
        idcode=idcode,
        phasors=tuple(
            Phasor(names[i], bool(units[i] >> 24), units[i] & _LOW_24) for i in range(phasors)
        ),
        analogs=tuple(names[phasors:plain]),
        digitals=tuple(
            Digital(tuple(names[plain + 16 * i : plain + 16 * i + 16]), units[plain + i] & 0xFFFF)
            for i in range(words)
        ),
        nominal_hz=50 if nominal & 1 else 60,
        polar=bool(form & _POLAR),
        float_phasors=bool(form & _FLOAT_PHASORS),
        float_analogs=bool(form & _FLOAT_ANALOGS),
        float_frequency=bool(form & _FLOAT_FREQUENCY),
    )
    return pmu, names_end + tail.size


def _padded(name: str) -> bytes:
    return name.encode("ascii", "replace")[:NAME_SIZE].ljust(NAME_SIZE)


def _text(field: bytes) -> str:
    # The standard says ASCII padded with spaces. Devices also end a name with NUL, as C does.
    raw = field.partition(b"\0")[0]
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())

"""The program that drives OpenDSS. ``confined`` runs it, and it imports nothing of mlse.

It takes commands and a job on its standard input, and leaves plain data in the file ``answer``.
"""

import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

TOLERANCE_PU = 1e-9
_KM_BY_UNIT = (1.0, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)
_DEFAULT_BASES_KV = (0.208, 0.48, 12.47, 24.9, 34.5, 115.0, 230.0)
_WHOLE_MATRIX, _CONTROLS_OFF = 2, -1
_NETWORK = ("line", "transformer", "reactor", "capacitor")
_ACROSS_V = "kv vminpu vmaxpu model conn"
_READ = {
    "load": f"{_ACROSS_V} vlowpu cvrwatts cvrvars status yearly daily",
    "generator": f"{_ACROSS_V} yearly daily kw kvar",
    "pvsystem": f"{_ACROSS_V} yearly daily pmpp irradiance",
}


class Failure(Exception):
    """Its arguments are a place in the script, if one is known, and the cause."""


class Engine:
    def __init__(self) -> None:
        # OpenDSSDirect works without pandas, whose import would be half of a small circuit's time.
        sys.modules["pandas"] = None  # type: ignore[assignment]
        from opendssdirect import DSSException, dss

        self.dss: Any = dss
        self.error: type[Exception] = DSSException
        for switch in ("AllowEditor", "AllowDOScmd", "AllowChangeDir", "AllowForms"):
            getattr(self.dss.Basic, switch)(False)
        self.run = self.dss.Text.Command

    def build(self, commands: list[tuple[str, str]]) -> None:
        for text, place in commands:
            try:
                self.run(text)
            except self.error as error:
                raise Failure(place, _message(error)) from None
        self.solve()

    def solve(self) -> None:
        """A power flow in which the controls act, to a far finer tolerance than OpenDSS's own."""
        solution = self.dss.Solution
        # Beside a floating winding, rounding alone may move a voltage by more than the first.
        for tolerance in (TOLERANCE_PU, 100 * TOLERANCE_PU):
            solution.Convergence(tolerance)
            solution.Solve()
            if solution.Converged() and np.isfinite(self.voltages()).all():
                return
        raise Failure("", "OpenDSS's power flow does not converge. Check the loads and their kV.")

    def voltages(self) -> Any:
        """In the order of ``AllNodeNames``."""
        return _complex(self.dss.Circuit.AllBusVolts())

    def each(self, *kinds: str) -> Iterator[str]:
        """Make each element of these classes the active one, enabled or not."""
        for kind in kinds:
            self.dss.Circuit.SetActiveClass(kind)
            for name in self.dss.ActiveClass.AllNames() if self.dss.ActiveClass.Count() else ():
                self.dss.Circuit.SetActiveElement(f"{kind}.{name}")
                yield f"{kind}.{name}"

    def conductors(self) -> list[tuple[str, int]]:
        """The bus and node number of each conductor of the active element."""
        element = self.dss.CktElement
        buses = [name.partition(".")[0].lower() for name in element.BusNames()]
        width = element.NumConductors()
        return [(buses[at // width], int(node)) for at, node in enumerate(element.NodeOrder())]

    def primitive(self) -> Any:
        values = _complex(self.dss.CktElement.YPrim())
        return values.reshape(2 * (round(len(values) ** 0.5),)).T

    def bases(self) -> dict[str, float]:
        found = {}
        for at, name in enumerate(self.dss.Circuit.AllBusNames()):
            self.dss.Circuit.SetActiveBusi(at)
            found[name] = self.dss.Bus.kVBase() * 3**0.5
        return found

    def describe(self, shapes: bool) -> dict[str, Any]:
        """The solved circuit. Taking its open and tapped parts' admittances leaves it altered."""
        dss = self.dss
        found = {
            "name": dss.Circuit.Name(),
            "nodes": dss.Circuit.AllNodeNames(),
            "voltage": self.voltages(),
            "bases": self.bases(),
            "limits": (dss.Settings.NormVminpu(), dss.Settings.NormVmaxpu()),
            "load_multiplier": dss.Solution.LoadMult(),
            "shapes": dict(self._shapes()) if shapes else {},
            "sources": [self._source(n) for n in self.each("vsource") if dss.CktElement.Enabled()],
            "injectors": [self._injector(n) for n in self.each(*_READ) if self._is_connected()],
            "regulated": self._regulated(),
            "controls_act": dss.Solution.ControlMode() != _CONTROLS_OFF,
            "controlled": [
                f"capacitor.{dss.Properties.Value('capacitor').lower()}"
                for _ in self.each("capcontrol")
                if dss.CktElement.Enabled()
            ],
            "network": (network := {name: self._state(name) for name in self.each(*_NETWORK)}),
        }
        self._close_all(network)
        for name, element in network.items():
            dss.Circuit.SetActiveElement(name)
            element |= {"conductors": self.conductors(), "primitive": self.primitive()}
        found["lists_bases"] = not np.array_equal(dss.Settings.VoltageBases(), _DEFAULT_BASES_KV)
        found["closed_bases"] = self._closed_bases(network, found["lists_bases"])
        self._vary(network)
        return found

    def follow(
        self,
        names: list[str],
        active: Any,
        reactive: Any,
        source: Any,
        nodes: list[str],
        branches: list[str],
        windings: list[tuple[str, int]],
        controls: bool,
    ) -> dict[str, Any]:
        """A power flow for each row of factors on the powers of ``names`` and on the sources.

        It gives the voltages and injected currents of ``nodes``, the currents of ``branches``, the
        taps of ``windings``, and the steps of the capacitors that have a control.
        """
        dss, places = self.dss, {name: at for at, name in enumerate(nodes)}
        order = np.argsort([places[name] for name in dss.Circuit.AllNodeNames()])
        if not controls:
            self.run("set controlmode=off")
        # Protection would change the network, and no channel would say so.
        for _ in self.each("fuse", "recloser", "relay"):
            dss.CktElement.Enabled(False)
        banks = [f"capacitor.{dss.Properties.Value('capacitor')}" for _ in self.each("capcontrol")]
        setters, wired = [self._setter(name) for name in names], []
        for name in names:
            dss.Circuit.SetActiveElement(name)
            wired += [places.get(f"{bus}.{node}", -1) for bus, node in self.conductors()]
        held = [(n, float(dss.Properties.Value("pu"))) for n in self.each("vsource")]
        rows = []
        for scan, factor in enumerate(source):
            for setter, p, q in zip(setters, active[scan], reactive[scan], strict=True):
                setter(p, q)
            for name, pu in held:
                dss.Vsources.Name(name.partition(".")[2])
                dss.Vsources.PU(pu * factor)
            try:
                self.solve()
            except (Failure, self.error) as error:
                raise Failure(f"scan {scan}", " ".join(str(error.args[-1]).split())) from None
            injected = np.zeros(len(nodes) + 1, complex)
            np.subtract.at(injected, wired, np.concatenate([[], *map(self._currents, names)]))
            taps = [self._tap(*winding) for winding in windings]
            flows = map(self._currents, branches)
            rows.append(
                (self.voltages()[order], injected[:-1], taps, *flows, *map(self._on, banks))
            )
        voltage, injected, turns, *rest = map(np.array, zip(*rows, strict=True))
        return {
            "voltage": voltage,
            "injected": injected,
            "taps": turns,
            "currents": rest[: len(branches)],
            "steps": dict(zip(map(str.lower, banks), rest[len(branches) :], strict=True)),
        }

    def _setter(self, name: str) -> Callable[[float, float], None]:
        """A function that puts factors on an element's present P and, for a load, its Q."""
        kind, _, own = name.partition(".")
        table = getattr(
            self.dss, {"load": "Loads", "generator": "Generators"}.get(kind, "PVsystems")
        )
        table.Name(own)
        size = table.Irradiance if kind == "pvsystem" else table.kW
        index, nominal, kvar = table.Idx(), size(), table.kvar()

        def setter(p: float, q: float) -> None:
            table.Idx(index)
            size(nominal * p)
            if kind == "load":
                table.kvar(kvar * q)

        return setter

    def _currents(self, name: str) -> Any:
        self.dss.Circuit.SetActiveElement(name)
        return _complex(self.dss.CktElement.Currents())

    def _tap(self, name: str, winding: int) -> float:
        self.dss.Transformers.Name(name.partition(".")[2])
        self.dss.Transformers.Wdg(winding + 1)
        return float(self.dss.Transformers.Tap())

    def _on(self, capacitor: str) -> float:
        self.dss.Capacitors.Name(capacitor.partition(".")[2])
        return float(sum(self.dss.Capacitors.States()) * (not self.dss.CktElement.IsOpen(1, 1)))

    def _shapes(self) -> Iterator[tuple[str, tuple[Any, Any, bool]]]:
        shape = self.dss.LoadShape
        for name in shape.AllNames():
            shape.Name(name)
            values, step = np.array(shape.PMult()), shape.HrInterval()
            hours = step * np.arange(1, len(values) + 1) if step else np.array(shape.TimeArray())
            yield name, (hours, values, shape.UseActual())

    def _source(self, name: str) -> dict[str, Any]:
        element = self.dss.CktElement
        return {
            "name": name,
            "conductors": self.conductors(),
            "primitive": self.primitive(),
            "voltages": _complex(element.Voltages()),
            "currents": _complex(element.Currents()),
        }

    def _is_connected(self) -> bool:
        element = self.dss.CktElement
        phases = range(1, element.NumPhases() + 1)
        return bool(element.Enabled()) and not all(element.IsOpen(1, k) for k in phases)

    def _injector(self, name: str) -> dict[str, Any]:
        dss, (kind, _, own) = self.dss, name.partition(".")
        found = {key: dss.Properties.Value(key).lower() for key in _READ[kind].split()} | {
            "name": name,
            "conductors": self.conductors(),
            "phases": dss.CktElement.NumPhases(),
            "drawn": 1e3 * _complex(dss.CktElement.Powers()).sum(),
        }
        if kind == "load":
            dss.Loads.Name(own)
            found |= {"kw": dss.Loads.kW(), "kvar": dss.Loads.kvar(), "zipv": [*dss.Loads.ZipV()]}
        return found

    def _regulated(self) -> dict[str, tuple[int, bool]]:
        """For each transformer with a control, the winding that it taps and whether it is on."""
        control, found = self.dss.RegControls, {}
        for name in self.each("regcontrol"):
            acts = self.dss.CktElement.Enabled()
            control.Name(name.partition(".")[2])
            found[f"transformer.{control.Transformer().lower()}"] = (control.TapWinding() - 1, acts)
        return found

    def _state(self, name: str) -> dict[str, Any]:
        dss, (kind, _, own) = self.dss, name.partition(".")
        element = dss.CktElement
        width, terminals = element.NumConductors(), range(1, element.NumTerminals() + 1)
        connected = np.ones((len(terminals), width), bool)
        for terminal in (terminal for terminal in terminals if element.IsOpen(terminal, 0)):
            connected[terminal - 1] = [not element.IsOpen(terminal, k + 1) for k in range(width)]
        found = {"enabled": element.Enabled(), "connected": connected}
        if kind == "line":
            dss.Lines.Name(own)
            found["length_km"] = dss.Lines.Length() * _KM_BY_UNIT[dss.Lines.Units()]
            found["is_switch"] = dss.Lines.IsSwitch()
        elif kind == "capacitor":
            dss.Capacitors.Name(own)
            found["states"] = list(dss.Capacitors.States())
        elif kind == "transformer":
            unit, found["windings"] = dss.Transformers, []
            unit.Name(own)
            for terminal in terminals:
                unit.Wdg(terminal)
                taps = (unit.Tap(), unit.MinTap(), unit.MaxTap(), unit.NumTaps())
                found["windings"].append((unit.IsDelta(), unit.kV(), unit.kVA(), *taps))
        return found

    def _close_all(self, network: dict[str, dict[str, Any]]) -> None:
        for name, element in network.items():
            if not element["enabled"]:
                self.run(f'edit "{name}" enabled=yes')
            self.dss.Circuit.SetActiveElement(name)
            for terminal, conductor in np.argwhere(~element["connected"]):
                self.dss.CktElement.Close(int(terminal) + 1, int(conductor) + 1)
            if "states" in element:
                self.run(f'edit "{name}" states={[1] * len(element["states"])}')
        self.dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)

    def _closed_bases(self, network: dict[str, dict[str, Any]], listed: bool) -> dict[str, float]:
        """The base voltages with every switch closed, from the ratings if the script has none."""
        if not listed:
            rated = set()
            for element in network.values():
                for at, (_, kv, *_) in enumerate(element.get("windings", ())):
                    width = element["connected"].shape[1]
                    ends = {node for _, node in element["conductors"][at * width :][:width]}
                    rated.add(kv * 3**0.5 if width == 2 and not ends <= {1, 2, 3} else kv)
            for _ in self.each("vsource"):
                kv = float(self.dss.Properties.Value("basekv"))
                rated.add(kv * 3**0.5 if self.dss.CktElement.NumPhases() == 1 else kv)
            # Of ratings within 2% of each other, such as 4.16 and 2.4 √3, the shortest is the base.
            levels: list[float] = []
            for kv in sorted(rated, key=lambda kv: (len(repr(kv)), kv)):
                levels += [kv] if all(abs(kv / level - 1) > 0.02 for level in levels) else []
            self.dss.Settings.VoltageBases(levels)
        self.run("calcvoltagebases")
        return self.bases()

    def _vary(self, network: dict[str, dict[str, Any]]) -> None:
        """Add each transformer's admittance at twice its turns, and each capacitor's by steps."""
        for step in range(max(len(e.get("states", [0])) for e in [{}, *network.values()])):
            varied = []
            for name, element in network.items():
                if step < len(element.get("states", ())):
                    states = [int(k == step) for k in range(len(element["states"]))]
                    self.run(f'edit "{name}" states={states}')
                elif "windings" in element and not step:
                    self.run(f'edit "{name}" taps={[2 * w[3] for w in element["windings"]]}')
                else:
                    continue
                varied.append(name)
            self.dss.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
            for name in varied:
                self.dss.Circuit.SetActiveElement(name)
                network[name].setdefault("varied", []).append(self.primitive())


def _complex(pairs: Any) -> Any:
    return np.array(pairs, float).view(complex)


def _message(error: Exception) -> str:
    return "OpenDSS says: " + " ".join(str(error.args[-1]).split())[:300]


def main() -> None:
    commands, job, arguments = pickle.load(sys.stdin.buffer)
    engine = Engine()
    outcome: tuple[Any, Any]
    try:
        engine.build(commands)
        outcome = (None, getattr(engine, job)(**arguments))
    except Failure as failure:
        outcome = (failure.args, None)
    except engine.error as error:
        outcome = (("", _message(error)), None)
    Path("answer").write_bytes(pickle.dumps(outcome))


if __name__ == "__main__":
    main()

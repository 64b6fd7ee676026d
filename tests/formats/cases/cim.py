"""A made-up CGMES model, written out in either version."""

import zipfile
from collections import defaultdict

_PROFILES = {
    "2.4.15": "http://entsoe.eu/CIM/{}/3/1",
    "3.0": "http://iec.ch/TC57/ns/CIM/{}-EU/3.0",
}
_NAMESPACES = {"2.4.15": "2013/CIM-schema-cim16", "3.0": "CIM100"}
_TITLES = {
    "EQ": "EquipmentCore",
    "SSH": "SteadyStateHypothesis",
    "SC": "ShortCircuit",
    "TP": "Topology",
    "SV": "StateVariables",
    "EQ_BD": "EquipmentBoundary",
    "TP_BD": "TopologyBoundary",
}


class Cim:
    """Each object's mRID is its name. An attribute that begins with a capital is a reference."""

    def __init__(self, version="2.4.15"):
        self.version, self.profiles = version, defaultdict(dict)

    def add(self, profile, kind, mrid, **values):
        self.profiles[profile].setdefault(mrid, (kind, {}))[1].update(values)

    def set(self, profile, mrid, **values):
        self.profiles[profile][mrid][1].update(values)

    def level(self, kv):
        self.add("EQ_BD", "BaseVoltage", f"kv{kv}", nominalVoltage=kv)
        self.add("EQ", "Substation", "site", name="site")
        self.add("EQ", "VoltageLevel", f"level{kv}", BaseVoltage=f"kv{kv}", Substation="site")

    def bus(self, name, kv, *others):
        """A bus with a node of its own name, and the ``others``."""
        self.level(kv)
        place = {"ConnectivityNodeContainer": f"level{kv}"}
        self.add("TP", "TopologicalNode", f"tn{name}", name=name, BaseVoltage=f"kv{kv}", **place)
        for node in (name, *others):
            self.add("EQ", "ConnectivityNode", node, name=node, **place)
            self.add("TP", "ConnectivityNode", node, TopologicalNode=f"tn{name}")

    def equipment(self, kind, name, nodes, state=None, **values):
        self.add("EQ", kind, name, **{"name": name} | values)
        if state or self.version == "3.0":
            running = {"inService": "true"} if self.version == "3.0" else {}
            self.add("SSH", kind if state else "Equipment", name, **(state or {}), **running)
        for number, node in enumerate(nodes, 1):
            terminal = f"{name}.{number}"
            self.add("EQ", "Terminal", terminal, ConductingEquipment=name, ConnectivityNode=node)
            self.set("EQ", terminal, sequenceNumber=number)
            self.add("SSH", "Terminal", terminal, connected="true")

    def transformer(self, name, *windings):
        self.equipment("PowerTransformer", name, [node for node, *_ in windings])
        for number, (_, kv, r, x) in enumerate(windings, 1):
            self.add(
                "EQ", "PowerTransformerEnd", f"{name}-end{number}", PowerTransformer=name, g=0, b=0,
                Terminal=f"{name}.{number}", endNumber=number, ratedU=kv, ratedS=100, r=r, x=x,
            )  # fmt: skip

    def changer(self, kind, end, step, **values):
        steps = {"lowStep": 1, "neutralStep": 3, "highStep": 7}
        self.add("EQ", kind, f"{kind}-{end}", TransformerEnd=end, **steps, **values)
        self.add("SSH", kind, f"{kind}-{end}", step=step)

    def text(self, profile):
        title = _TITLES[profile]
        title = "CoreEquipment" if (profile, self.version) == ("EQ", "3.0") else title
        lines = [
            '<?xml version="1.0" encoding="UTF-8"?>',
            f'<rdf:RDF xmlns:cim="http://iec.ch/TC57/{_NAMESPACES[self.version]}#"'
            ' xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#"'
            ' xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">',
            f'<md:FullModel rdf:about="urn:uuid:model-{profile}">',
            f"<md:Model.profile>{_PROFILES[self.version].format(title)}</md:Model.profile>",
            '<md:Model.DependentOn rdf:resource="urn:uuid:model-EQ_BD"/></md:FullModel>',
        ]
        for mrid, (kind, values) in self.profiles[profile].items():
            is_new = profile.startswith(("EQ", "SV")) or kind == "TopologicalNode"
            lines.append(f'<cim:{kind} rdf:{"ID=" if is_new else "about="}"{"#"[is_new:]}_{mrid}">')
            for name, value in values.items():
                tag = f"cim:{kind}.{name}"
                if name == "mode":
                    lines.append(f'<{tag} rdf:resource="http://iec.ch/TC57#Kind.{value}"/>')
                elif name[0].isupper():
                    lines.append(f'<{tag} rdf:resource="#_{value}"/>')
                else:
                    lines.append(f"<{tag}>{value}</{tag}>")
            lines.append(f"</cim:{kind}>")
        return "\n".join([*lines, "</rdf:RDF>\n"])

    def files(self, *without):
        return {f"{p}.xml": self.text(p) for p in list(self.profiles) if p not in without}

    def write(self, path, *without):
        return zipped(path, self.files(*without))


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def station(version="2.4.15"):
    """A source, two lines to two coupled busbars, and transformers of two and three windings."""
    cim = Cim(version)
    cim.bus("North", 110)
    cim.bus("South", 110, "bar2", "bay1", "bay2")
    cim.bus("Town", 20)
    cim.bus("Mill", 10)
    cim.add("EQ", "RegulatingControl", "avr", Terminal="grid.1", mode="voltage")
    cim.add("SSH", "RegulatingControl", "avr", enabled="true", targetValue=112.2)
    source = {"p": 0, "q": 0, "referencePriority": 1, "controlEnabled": "true"}
    cim.equipment("ExternalNetworkInjection", "grid", ["North"], source, RegulatingControl="avr")
    for name, bar, bay, x in (("1", "South", "bay1", 12), ("2", "bar2", "bay2", 30)):
        cim.equipment("ACLineSegment", f"L{name}", ["North", bay], r=2, x=x, bch=9e-5, length=9)
        cim.equipment("Breaker", f"CB{name}", [bar, bay], {"open": "false"})
    cim.equipment("Breaker", "coupler", ["South", "bar2"], {"open": "false"})
    cim.transformer("T2", ("South", 115, 0.4, 40), ("Town", 21, 0, 0))
    cim.transformer("T3", ("South", 110, 0.5, 30), ("Town", 20, 0.01, 0.2), ("Mill", 10.5, 0, 0.1))
    for name, node, p in (
        ("A", "Town", 20),
        ("B", "Mill", 8),
        ("C", "bar2", 30),
        ("D", "South", 4),
    ):
        cim.equipment("EnergyConsumer", name, [node], {"p": p, "q": p / 4})
    steps = {"bPerSection": 0.004, "gPerSection": 0, "maximumSections": 3, "nomU": 20}
    cim.equipment("LinearShuntCompensator", "bank", ["Town"], {"sections": 2}, **steps)
    return cim

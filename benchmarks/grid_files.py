"""The grid readers against pandapower's networks and ENTSO-E's conformity models.

The CGMES parts need the public data, in the folder that MLSE_PUBLIC_DATA names.
"""

import argparse
import inspect
import logging
import os
import re
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import mlse
from benchmarks.markdown import table
from mlse.formats.cases.cgmes.model import read_cgmes
from mlse.grid.channels import all_channels, channel_values
from mlse.grid.power_flow import solve_power_flow

SIDES = {
    "line": {"from": ("", "from"), "to": ("", "to")},
    "trafo": {"hv": ("", "from"), "lv": ("", "to")},
    "impedance": {"from": ("", "from"), "to": ("", "to")},
    "trafo3w": {"hv": ("-hv", "from"), "mv": ("-mv", "to"), "lv": ("-lv", "to")},
}


def exact_scan(grid):
    """Magnitudes and powers of the grid's own power flow."""
    channels = [name for name in all_channels(grid) if name.endswith(("vm_pu", "_mw", "_mvar"))]
    values = channel_values(grid, solve_power_flow(grid), channels)
    return pd.DataFrame([[0.0, *values]], columns=["time", *channels]).dropna(axis=1)


def stored_voltages(model):
    """The SV profile's voltages in per unit, by bus id."""
    buses = model._network.buses
    return {bus.id: bus.voltage / bus.base_kv for bus in buses if bus.voltage}


def scan_of_runpp(net):
    """Every bus's magnitude and every branch's flows."""
    scan = {"time": 0.0} | {
        f"bus.{bus}.vm_pu": vm for bus, vm in net.res_bus.vm_pu.dropna().items()
    }
    for kind, sides in SIDES.items():
        results = net[f"res_{kind}"][net[kind].in_service]
        for side, (suffix, end) in sides.items():
            for name in ("p_{}_mw", "q_{}_mvar"):
                for label, value in results[name.format(side)].dropna().items():
                    scan[f"branch.{kind}-{label}{suffix}.{name.format(end)}"] = value
    return pd.DataFrame([scan])


def error_on(net):
    """The largest error of the estimated complex voltages against runpp's, and the status."""
    import pandapower as pp

    if len(net.asymmetric_load):
        return np.nan, "three phases"
    try:
        pp.runpp(net, calculate_voltage_angles=True, tolerance_mva=1e-9, max_iteration=50)
    except (pp.LoadflowNotConverged, UserWarning, IndexError, KeyError, ValueError):
        return np.nan, "runpp has no solution"
    try:
        grid = mlse.read_grid(net)
    except mlse.Error as error:
        return np.nan, f"refused: {str(error).split(': ')[1].split()[0]}"
    scan, live = scan_of_runpp(net), net.res_bus.dropna(subset="vm_pu")
    found = mlse.estimator("wls", grid=grid, error_bars=False).estimate(scan)
    ours = found.values.iloc[0]
    size, angle = (ours[[f"bus.{b}.{name}" for b in live.index]] for name in ("vm_pu", "va_deg"))
    errors = size.to_numpy() * np.exp(1j * np.radians(angle.to_numpy()))
    errors -= (live.vm_pu * np.exp(1j * np.radians(live.va_degree))).to_numpy()
    return np.abs(errors).max(), found.status.iloc[0]


def pandapower_table(only):
    import pandapower as pp
    import pandapower.networks

    rows = []
    for name, build in inspect.getmembers(pandapower.networks, inspect.isfunction):
        parameters = inspect.signature(build).parameters.values()
        needs = [p for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
        if needs or not build.__module__.startswith("pandapower.networks") or only not in name:
            continue
        if isinstance(net := build(), pp.pandapowerNet):
            error, status = error_on(net)
            rows.append([name, str(len(net.bus)), f"{error:.1e}", status])
            print(*rows[-1], flush=True)
    return table(["Network", "Buses", "Largest error, pu", "Status"], rows)


def converter_error(model):
    """The largest error of pandapower's whole converter, or how its network fails."""
    import pandapower as pp
    from pandapower.converter.cim.cim2pp.from_cim import from_cim

    with tempfile.TemporaryDirectory() as scratch:
        files = [Path(scratch, f"{each.profile}.xml") for each in model.documents]
        for file, each in zip(files, model.documents, strict=True):
            file.write_bytes(each.data)
        net = from_cim(list(map(str, files)))
    try:
        pp.runpp(net, calculate_voltage_angles=True)
    except Exception as error:
        return f"runpp raises {type(error).__name__}"
    buses = [bus for bus in model._network.buses if bus.voltage]
    stored = {node.mrid: bus.voltage / bus.base_kv for bus in buses for node in bus.named_after}
    solved = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    return f"{(solved - net.bus.cim_topnode.map(stored)).abs().max():.1e}"


def conformity_table(folder):
    rows = []
    for name in ("MiniGrid", "SmallGrid"):
        model = read_cgmes(folder / f"{name}.zip")
        stored = stored_voltages(model)
        with tempfile.TemporaryDirectory() as scratch:
            for number, each in enumerate(model.documents):
                if each.profile != "SV":
                    Path(scratch, f"{number}.xml").write_bytes(each.data)
            unsolved = mlse.read_grid(scratch)
        solved = dict(zip(model.grid.bus_ids, solve_power_flow(model.grid).voltages, strict=True))
        flow = max(abs(solved[bus] - v) for bus, v in stored.items())
        scan = exact_scan(unsolved)
        found = mlse.estimator("wls", grid=model.grid).estimate(scan).values.iloc[0]
        wls = max(abs(found[f"bus.{bus}.vm_pu"] - abs(v)) for bus, v in stored.items())
        flat = max(abs(1 - abs(v)) for v in stored.values())
        rows.append(
            [name, *(f"{error:.1e}" for error in (flow, wls, flat)), converter_error(model)]
        )
    heads = ["Power flow, pu", "wls, magnitudes", "1 pu everywhere", "from_cim"]
    return table(["Model", *heads], rows)


def scaling_table(folder):
    """SmallGrid's objects, repeated under new mRIDs within each file."""
    rows, documents = [], read_cgmes(folder / "SmallGrid.zip").documents
    for copies in (1, 3, 10):
        with tempfile.TemporaryDirectory() as scratch:
            with zipfile.ZipFile(path := Path(scratch, "a.zip"), "w", zipfile.ZIP_DEFLATED) as out:
                for each in documents:
                    head, mark, rest = each.data.decode().partition("</md:FullModel>")
                    body, end, _ = rest.rpartition("</rdf:RDF>")
                    bodies = (re.sub(r'(="#?_)', rf"\g<1>{n}", body) for n in range(copies))
                    out.writestr(f"{each.profile}.xml", head + mark + "".join(bodies) + end)
                megabytes = sum(member.file_size for member in out.infolist()) / 1e6
            seconds = []
            for _ in range(3):
                start = time.process_time()
                (model := read_cgmes(path)).layout()
                seconds.append(time.process_time() - start)
        best, buses = min(seconds), len(model.grid.bus_ids)
        rows.append([str(buses), f"{megabytes:.1f}", f"{best:.2f}", f"{best / megabytes:.3f}"])
    return table(["Buses", "XML, MB", "CPU seconds", "Seconds per MB"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--only", default="", help="A part of the pandapower networks' names.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    tables = [pandapower_table(arguments.only)]
    if "MLSE_PUBLIC_DATA" in os.environ:
        folder = Path(os.environ["MLSE_PUBLIC_DATA"], "cgmes")
        tables += [conformity_table(folder), scaling_table(folder)]
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "grid-files.md").write_text("\n\n".join(tables) + "\n", "utf-8")
    print(*tables[1:], sep="\n\n")


if __name__ == "__main__":
    main()

"""power-grid-model's asymmetric estimator on pandapower's copy of the European LV feeder.

The model is built once. The scans go in as one batch of ready columns, and only voltages come out.
"""

from itertools import count

import numpy as np
from power_grid_model import (
    CalculationMethod,
    LoadGenType,
    MeasuredTerminalType,
    PowerGridModel,
    WindingType,
    initialize_array,
)

from mlse.core.arrays import Floats, Integers


class PowerGridModelFeeder:
    def __init__(
        self, net, voltmeters: Integers, vm_pu: Floats, powers_mva, std: tuple[float, float]
    ) -> None:
        """``vm_pu`` is (scans, voltmeters, 3), and ``powers_mva`` (scans, loads and the head, 3).

        The loads' are injections. ``std`` is that of a voltage in pu, and of a power in MW.
        """
        ids, components = count(), {}

        def add(kind, size, **columns):
            components[kind] = array = initialize_array("input", kind, size)
            array["id"] = np.fromiter(ids, int, size)
            for name, values in columns.items():
                array[name] = values
            return array["id"]

        line, trafo, loads = net.line, net.trafo, net.asymmetric_load
        closed, km = {"from_status": 1, "to_status": 1}, line["length_km"]
        # Added first, so that a node's id is the bus's position.
        add("node", len(net.bus), u_rated=1e3 * net.bus["vn_kv"])
        lines = add(
            "line",
            len(line),
            from_node=line["from_bus"],
            to_node=line["to_bus"],
            **closed,
            **{f"{part}1": line[f"{part}_ohm_per_km"] * km for part in "rx"},
            **{f"{part}0": line[f"{part}0_ohm_per_km"] * km for part in "rx"},
            c1=1e-9 * line["c_nf_per_km"] * km,
            c0=1e-9 * line["c0_nf_per_km"] * km,
            tan1=0,
            tan0=0,
        )
        add(
            "transformer",
            1,
            from_node=trafo["hv_bus"],
            to_node=trafo["lv_bus"],
            **closed,
            u1=1e3 * trafo["vn_hv_kv"],
            u2=1e3 * trafo["vn_lv_kv"],
            sn=1e6 * trafo["sn_mva"],
            uk=trafo["vk_percent"] / 100,
            pk=1e4 * trafo["vkr_percent"] * trafo["sn_mva"],
            winding_from=WindingType.delta,
            winding_to=WindingType.wye_n,
            clock=1,
            **dict.fromkeys(
                ("i0", "p0", "tap_side", "tap_pos", "tap_min", "tap_max", "tap_size"), 0
            ),
        )
        add("source", 1, node=net.ext_grid["bus"], status=1, u_ref=1)
        units = add(
            "asym_gen", len(loads), node=loads["bus"], status=1, type=LoadGenType.const_power
        )
        volts = 1e3 * net.bus["vn_kv"].to_numpy()[voltmeters] / np.sqrt(3)
        add("asym_voltage_sensor", len(volts), measured_object=voltmeters, u_sigma=std[0] * volts)
        kinds = [MeasuredTerminalType.generator] * len(units) + [MeasuredTerminalType.branch_from]
        add(
            "asym_power_sensor",
            len(kinds),
            measured_object=np.r_[units, lines[0]],
            measured_terminal_type=kinds,
            p_sigma=1e6 * std[1],
            q_sigma=1e6 * std[1],
        )
        self._readings = {
            "asym_voltage_sensor": {"u_measured": np.ascontiguousarray(vm_pu * volts[:, None])},
            "asym_power_sensor": {
                "p_measured": np.ascontiguousarray(1e6 * powers_mva.real),
                "q_measured": np.ascontiguousarray(1e6 * powers_mva.imag),
            },
        }
        self._model = PowerGridModel(components)

    def estimate(self, tolerance: float) -> Floats:
        """The magnitudes, (scans, buses, 3)."""
        return self._model.calculate_state_estimation(
            symmetric=False,
            calculation_method=CalculationMethod.iterative_linear,
            error_tolerance=tolerance,
            max_iterations=100,
            update_data=self._readings,
            threading=-1,
            output_component_types={"node": ["u_pu"]},
        )["node"]["u_pu"]

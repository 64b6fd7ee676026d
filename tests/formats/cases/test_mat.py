"""MATPOWER cases in .mat files."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from pandapower.converter.matpower.to_mpc import to_mpc
from scipy.io import savemat

from mlse.core.errors import GridError
from mlse.formats.cases import read_case_file, read_grid
from mlse.formats.cases.matlab import binary
from mlse.grid.power_flow import solve_power_flow

CASE = {
    "baseMVA": 10,
    "bus": np.array([[7, 3, 0, 0, 0, 0, 1, 1, 0, 20], [9, 1, 5, 2, 0, 0, 1, 1, 0, 20]], np.uint8),
    "gen": [7, 0, 0, 9, -9, 1.02, 10, 1],
    "branch": [7, 9, 0, 0.1, 0, 0, 0, 0, 0, 0, 1],
    "bus_name": np.array(["a", "b"], object),
    "dcline": [],
}


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"mpc": CASE, "other": CASE | {"baseMVA": 1}}, {}),
        ({"results": CASE, "note": "text"}, {"do_compression": True}),
        (CASE, {}),
        ({name: CASE[name] for name in ("baseMVA", "bus", "gen", "branch")}, {"format": "4"}),
    ],
)
def test_a_struct_of_any_name_or_plain_variables(tmp_path, variables, options):
    savemat(tmp_path / "a.mat", variables, **options)
    grid, suffix, _ = read_case_file(tmp_path / "a.mat")
    assert (suffix, grid.bus_ids, grid.vm_pu[0]) == (".mat", ("7", "9"), 1.02)
    assert (grid.load[1], grid.admittance[0, 0, 1]) == pytest.approx((0.5 + 0.2j, 10j))


@pytest.mark.filterwarnings("ignore")
def test_pandapowers_export_has_its_power_flow_with_the_iron_losses(tmp_path):
    net = pandapower.networks.panda_four_load_branch()
    pp.runpp(net, numba=False)
    expected = net.res_bus.vm_pu.to_numpy(copy=True)
    assert "branch_g" in to_mpc(net, str(tmp_path / "a.mat"))["mpc"]
    voltages = solve_power_flow(read_grid(tmp_path / "a.mat")).voltages
    np.testing.assert_allclose(np.abs(voltages), expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"x": 1, "y": 2}, "holds no MATPOWER case. Its variables are x, y"),
        ({"a": CASE, "b": CASE}, "several cases, in a, b"),
        ({"mpc": CASE | {"gen": "none"}}, "mpc.gen is not a matrix"),
        ({"mpc": {"bus": CASE["bus"]}}, "sets no mpc.baseMVA"),
        ({"mpc": CASE | {"busdc": [1]}}, "mpc.busdc is not modelled"),
    ],
)
def test_what_is_no_case_is_refused(tmp_path, variables, message):
    savemat(tmp_path / "a.mat", variables)
    with pytest.raises(GridError, match=message):
        read_grid(tmp_path / "a.mat")


def test_cut_off_newer_and_swelling_files(tmp_path, monkeypatch):
    file = tmp_path / "a.mat"
    savemat(file, {"mpc": CASE, "padding": np.zeros(200_000)}, do_compression=True)
    whole = file.read_bytes()
    monkeypatch.setattr(binary, "FREE_BYTES", 0)
    for data, message in [
        (whole, "over 250 times"),
        (whole[:200], "damaged"),
        (b"MATLAB 7.3 MAT-file", "version 7.3.*-v7"),
    ]:
        file.write_bytes(data)
        with pytest.raises(GridError, match=message):
            read_grid(file)

"""A file in any encoding that a release read still gives its numbers."""

import pytest

import mlse

TABLE = "time,bus.1.vm_pu,bus.1.va_deg\n0.0,1.02,-3.5\n0.1,1.01,-3.25\n"
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
TITLES = {
    **dict.fromkeys(UNICODE, "Umspannwerk Süd, 変電所: 20 µs"),
    **dict.fromkeys(["cp1252", "latin-1", "cp850"], "Umspannwerk Süd: 20 µs, ±0.5°"),
    "cp1251": "Подстанция Южная",
    "shift_jis": "南変電所の計測表",
}


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", TITLES)
def test_a_title_in_any_encoding_leaves_the_numbers(encoding, line_end, tmp_path):
    text = f"Export: {TITLES[encoding]}\n{TABLE}".replace("\n", line_end)
    (tmp_path / "export.csv").write_bytes(text.encode(encoding))
    assert mlse.read_table(tmp_path / "export.csv").to_dict("list") == {
        "time": [0.0, 0.1],
        "bus.1.vm_pu": [1.02, 1.01],
        "bus.1.va_deg": [-3.5, -3.25],
    }


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_a_map_finds_a_column_whose_name_is_not_ascii(encoding, tmp_path):
    (tmp_path / "export.csv").write_bytes("time,Süd µ°\n0.0,1.02\n0.1,1.01\n".encode(encoding))
    (tmp_path / "map.toml").write_bytes('[channels]\n"bus.1.vm_pu" = "Süd µ°"\n'.encode(encoding))
    table = mlse.read_table(tmp_path / "export.csv", tmp_path / "map.toml")
    assert table["bus.1.vm_pu"].tolist() == [1.02, 1.01]

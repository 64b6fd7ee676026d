"""The store of our models' generated code. ``test_psse_trajectories`` tests the rotors."""

from pathlib import Path

from mlse.simulation.andes import rotors


def test_generated_code_is_kept_and_made_again_if_it_is_damaged(tmp_path, monkeypatch):
    def generate(model, quick, pycode_path):
        made.append(model)
        Path(pycode_path, "GENROU.py").write_text(f"md5 = {len(made)}\nneed_diag_eps = []\n")

    made, code = [], rotors.generated_code.__wrapped__
    monkeypatch.setattr(rotors.GENROU, "prepare", generate)
    monkeypatch.setattr(rotors, "get_pycode_path", lambda: tmp_path / "pycode")
    assert [code("old").md5, code("old").md5, code("new").md5] == [1, 1, 2]
    (kept,) = (tmp_path / "mlse").glob("*new.py")
    kept.write_text("md5 = 2\n")
    assert code("new").md5 == 3
    monkeypatch.setattr(rotors, "get_pycode_path", lambda: kept / "not-a-folder" / "pycode")
    assert code("new").md5 == 4

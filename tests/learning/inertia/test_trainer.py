import numpy as np
import pytest

import mlse
from mlse.learning.inertia import trainer
from tests.estimators.inertia.example import MACHINES, MVA, SETTINGS, recording, write_dataset

QUICK = SETTINGS | {"members": 2, "epochs": 5}
SYSTEM = "system.all.h_s"


def train(folder, change=lambda table: table, counts=(40, 10), card=True, **settings):
    dataset = write_dataset(folder, counts, card, change)
    return mlse.train("inertia-net", dataset, settings=QUICK | settings)


def beats_the_mean(model, channel, times):
    scores = model.record.validation_scores
    return times * scores[f"{channel}.mape"] < scores[f"{channel}.mape_of_training_mean"]


def test_tables_alone_give_the_weights_but_no_energy(tmp_path):
    model = train(tmp_path, card=False, inputs="frequency")
    assert all(name.endswith(".f_hz") for name in model.record.inputs)
    values = model.estimate(recording(3000)).values.iloc[0]
    assert values.index.str.endswith(".h_s").all()
    assert values[SYSTEM] == pytest.approx(values[MACHINES] @ [200, 100, 150] / 450)
    assert beats_the_mean(model, "gen.1.h_s", 3)
    assert "Only 10 validation" in model.record.provenance["cautions"]


def test_a_machines_file_gives_tables_alone_their_ratings(tmp_path):
    machines = {name: {"mva": mva, "typical": "gas"} for name, mva in MVA.items()}
    model = train(tmp_path, card=False, machines=machines, frequency_hz=60, inputs="terminal")
    values = model.estimate(recording(3000)).values.iloc[0]
    assert values["system.all.energy_mws"] == pytest.approx(450 * values[SYSTEM])


def test_a_system_inertia_with_no_machines_is_learned_itself(tmp_path):
    model = train(tmp_path, lambda t: t.filter(regex=r"time|f_hz|system"), (100, 20))
    assert model.record.outputs == (SYSTEM,)
    assert beats_the_mean(model, SYSTEM, 1.5)


def test_a_seed_repeats_the_model_and_spectra_beyond_the_budget_stream(tmp_path, monkeypatch):
    first = train(tmp_path).record
    again = mlse.train("inertia-net", tmp_path, settings=QUICK).record
    np.testing.assert_equal(dict(first.arrays), dict(again.arrays))
    monkeypatch.setattr(trainer, "MEMORY_BUDGET_BYTES", 400_000)
    streamed = mlse.train("inertia-net", tmp_path, settings=QUICK)
    assert not np.array_equal(
        streamed.record.arrays["features.filters"], first.arrays["features.filters"]
    )
    assert streamed.record.training_ranges == first.training_ranges
    assert beats_the_mean(streamed, SYSTEM, 3)


def test_a_channel_or_an_inertia_that_never_moves_does_no_harm(tmp_path):
    model = train(tmp_path, lambda t: t.assign(**{"gen.1.vm_pu": 1.0, "gen.9.h_s.true": 4.0}))
    assert "gen.1.vm_pu" not in model.record.inputs
    assert "gen.9.h_s never changed" in model.record.provenance["cautions"]
    assert model.estimate(recording(3000)).values["gen.9.h_s"][0] == pytest.approx(4.0, rel=1e-3)
    assert beats_the_mean(model, SYSTEM, 3)


REFUSED = {
    "no true inertia": lambda t: t.filter(regex="time|f_hz"),
    "no frequency": lambda t: t.filter(regex="time|p_mw|true"),
    "no frequency that varies": lambda t: t.filter(regex="time|true"),
    "not a deviation": lambda t: t.assign(**(t.filter(like="f_hz") - 60)),
    "lasts 20 s": lambda t: t[:200],
    "nothing to learn": lambda t: t.assign(**dict.fromkeys(t.filter(like=".true"), 5.0)),
    "gen.2.h_s.true must be": lambda t: t.assign(**{"gen.2.h_s.true": 4 + t["time"]}),
    "0 windows have every reading": lambda t: t.drop(index=100),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_dataset_that_cannot_teach_is_refused(tmp_path, reason):
    with pytest.raises(mlse.Error, match=reason):
        train(tmp_path, REFUSED[reason], (12, 1))

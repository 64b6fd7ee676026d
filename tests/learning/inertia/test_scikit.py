import numpy as np
import pytest
import torch
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import mlse
from mlse.estimators.inertia.net.network import Network
from mlse.learning.inertia import BaggedNetwork, ModalFeatures, bagging
from mlse.learning.inertia.features import swing_pair
from tests.estimators.inertia.example import MACHINES, RATE, recording

MAPE = "neg_mean_absolute_percentage_error"


@pytest.fixture(scope="module")
def data():
    tables = [recording(seed) for seed in range(90)]
    channels = tables[0].filter(regex="f_hz|p_mw").columns.tolist()
    x = np.array([table[channels] for table in tables])
    y = np.array([[table[name + ".true"][0] for name in MACHINES] for table in tables])
    return ModalFeatures(channels, MACHINES, RATE), x, y


@pytest.mark.parametrize(
    "regressor", [[BaggedNetwork(members=2, width=16, epochs=5)], [StandardScaler(), RidgeCV()]]
)
def test_a_pipeline_cross_validates_far_better_than_the_mean(data, regressor):
    features, x, y = data
    score = cross_val_score(make_pipeline(features, *regressor), x, y, cv=2, scoring=MAPE).mean()
    assert -score < -cross_val_score(DummyRegressor(), x, y, cv=2, scoring=MAPE).mean() / 3


def test_the_regressor_passes_scikit_learns_checks():
    regressor = BaggedNetwork(members=1, width=8, epochs=1, own_features=0)
    excused = {
        "check_regressors_train": "it wants a fit that takes more than one epoch",
        "check_regressor_multioutput": "its y is negative, in spite of the positive_only tag",
    }
    check_estimator(regressor, expected_failed_checks=excused, on_skip=None)


def test_arrays_of_the_wrong_shape_are_refused(data):
    features, x, y = data
    for arrays, reason in (((x[:, :, 1:], y), "X must be"), ((x, y[:, 1:]), "y must be")):
        with pytest.raises(mlse.Error, match=reason):
            features.fit(*arrays)


def test_the_exported_network_predicts_what_torch_does():
    rng = np.random.default_rng(0)
    shapes = {
        "own": (1, 4, 6),
        "shared": (1, 5, 6),
        "embedding": (1, 2, 3, 6),
        "hidden": (1, 6, 6),
        "peers": (1, 6, 6),
        "head": (1, 3, 7, 3),
    }
    weights = {name: rng.normal(0, 0.4, shape) for name, shape in shapes.items()}
    x, zero = rng.normal(size=(8, 17)), np.zeros(3)
    mean, std = Network(np.zeros(17), np.ones(17), zero, zero + 1, **weights).predict(x)
    own, shared = torch.tensor(x[None, :, :12]).unflatten(2, (3, 4)), torch.tensor(x[None, :, 12:])
    expected = bagging.forward(
        {k: torch.tensor(w) for k, w in weights.items()}, own, shared, own[..., :2]
    )
    np.testing.assert_allclose([mean, np.log(std)], torch.cat(expected[:2]).numpy())


def test_a_swing_pair_recovers_a_planted_relation():
    rng = np.random.default_rng(1)
    h = rng.normal(size=4000)
    speed, other, noise = rng.normal(size=(3, 4000)) + 1j * rng.normal(size=(3, 4000))
    power = (5.0 + h) * 2j * speed + 0.1 * noise
    x = np.column_stack([speed + 0.3 * power, power, other])
    a, b = (x @ swing_pair(x, h)).T
    assert np.median(np.abs(a / b - h)) < 0.1
    assert np.mean(np.abs(a - h * b) ** 2) == pytest.approx(1.0, rel=0.01)

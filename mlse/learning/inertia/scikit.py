"""The features and the network of ``inertia-net`` as scikit-learn estimators."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from mlse.core.arrays import Floats
from mlse.core.errors import Error, listing
from mlse.estimators.inertia.net.features import OWN_FEATURES
from mlse.estimators.inertia.net.spectra import FEWEST_FRAMES, Analyser
from mlse.learning.inertia.bagging import fit_network
from mlse.learning.inertia.features import FEWEST_WINDOWS, fit_features
from mlse.learning.inertia.settings import WIDTH, InertiaNetSettings

_DEFAULTS = InertiaNetSettings()


class ArrayError(Error, ValueError):
    """An array does not fit the estimator. scikit-learn expects a ``ValueError``."""


class ModalFeatures(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """A transformer of windows of ambient PMU data to the features of ``inertia-net``.

    ``channels`` names the last axis of X, as in ``gen.30.f_hz``, and so gives each one's unit. One
    at least must be a frequency in Hz. ``targets`` names the columns of y, as in ``gen.30.h_s``.
    ``frame_rate`` is in frames/s. ``modes`` is the number of EOFs of the frequencies, and
    ``neighbours`` how many of the nearest frequency channels a target's swing pair reads.

    The fit needs y, so it belongs inside the cross-validated pipeline. It sets ``features_``.
    """

    def __init__(
        self,
        channels: Sequence[str],
        targets: Sequence[str],
        frame_rate: float,
        modes: int = _DEFAULTS.modes,
        neighbours: int = _DEFAULTS.neighbours,
    ) -> None:
        self.channels = channels
        self.targets = targets
        self.frame_rate = frame_rate
        self.modes = modes
        self.neighbours = neighbours

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to X (windows, frames, channels) and the true H in seconds, y (windows, targets).

        Windows with gaps, spikes or frozen channels are passed over, and 10 must be left. Raises
        ``mlse.Error``, as a ``ValueError``, if the arrays do not fit. Returns the transformer.
        """
        windows, inertias = self._windows(X), _inertias(y)
        if inertias.shape != (expected := (len(windows), len(self.targets))):
            raise ArrayError(f"y must be (windows, targets), {expected}, not {inertias.shape}.")
        analyser = Analyser(tuple(self.channels), self.frame_rate, windows.shape[1])
        if not analyser.is_frequency.any():
            raise ArrayError(f"None of {listing(self.channels)} is a frequency. Add an f_hz.")
        spectra = [analyser.spectrum(window) for window in windows]
        whole = [index for index, spectrum in enumerate(spectra) if spectrum.is_whole]
        if len(whole) < FEWEST_WINDOWS:
            raise ArrayError(
                f"{len(whole)} windows have every reading of every channel, and the fit needs "
                f"{FEWEST_WINDOWS} or more. Leave out any channel that is empty or frozen."
            )
        self.features_ = fit_features(
            analyser,
            [spectra[index] for index in whole],
            inertias[whole],
            self.targets,
            modes=self.modes,
            neighbours=self.neighbours,
        )
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """The features (windows, features) of X, whose windows are as long as those of the fit.

        X may have NaN for missing readings. The result has 69 columns for each target in turn, of
        which the first is an estimate of ln(H / 1 s), and then the EOFs' columns, which all share.
        """
        check_is_fitted(self)
        windows, analyser = self._windows(X), self.features_.analyser
        if windows.shape[1] != analyser.frames:
            raise ArrayError(
                f"The fit was to windows of {analyser.frames} frames, not {windows.shape[1]}."
            )
        return np.array([self.features_.of(analyser.spectrum(window)) for window in windows])

    def _windows(self, X: ArrayLike) -> Floats:
        windows = np.asarray(X)
        shape = windows.shape
        if len(shape) != 3 or shape[1] < FEWEST_FRAMES or shape[2] != len(self.channels):
            raise ArrayError(
                f"X must be (windows, frames, channels), with {FEWEST_FRAMES} or more frames and "
                f"{len(self.channels)} channels, not {shape}."
            )
        return windows


class BaggedNetwork(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A regressor of positive targets, such as H in seconds, by bagged neural networks.

    There are ``members`` networks, each with ``width`` neurons per layer and trained for ``epochs``
    passes over a bootstrap sample of the rows. X begins with ``own_features`` columns for each
    target in turn, as ``ModalFeatures`` gives them; for any other features, set it to 0.
    ``random_state`` seeds the fit, and None gives another each time.

    The fit sets ``network_``, and ``loss_curve_``: the members' mean loss in each epoch.
    """

    def __init__(
        self,
        members: int = _DEFAULTS.members,
        width: int = WIDTH,
        epochs: int = _DEFAULTS.epochs,
        own_features: int = OWN_FEATURES,
        random_state: int | None = 0,
    ) -> None:
        self.members = members
        self.width = width
        self.epochs = epochs
        self.own_features = own_features
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to X (rows, features) and positive y, (rows,) or (rows, targets).

        Raises ``ValueError`` if the arrays do not fit. Returns the regressor.
        """
        features, given = validate_data(self, X, y, multi_output=True, y_numeric=True)
        inertias = _inertias(given)
        if features.shape[1] < inertias.shape[1] * self.own_features:
            raise ArrayError(
                f"X has {features.shape[1]} columns, too few for {self.own_features} per target. "
                "Use ModalFeatures with the same targets, or set own_features=0."
            )
        self.target_shape_ = given.shape[1:]
        self.network_, self.loss_curve_ = fit_network(
            features,
            np.log(inertias),
            np.arange(len(features)),
            own_features=self.own_features,
            members=self.members,
            width=self.width,
            epochs=self.epochs,
            rng=np.random.default_rng(self.random_state),
        )
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """The targets for X (rows, features), in the unit and the shape of y.

        With ``return_std``, also their standard deviations, in the same unit. Unlike those of
        ``inertia-net``, they are not calibrated on held-out data.
        """
        check_is_fitted(self)
        mean, std = self.network_.predict(validate_data(self, X, reset=False))
        values = np.exp(mean).reshape(-1, *self.target_shape_)
        return (values, values * std.reshape(values.shape)) if return_std else values

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = tags.target_tags.positive_only = True
        return tags


def _inertias(y: ArrayLike) -> Floats:
    inertias = np.asarray(y, dtype=np.float64)
    if inertias.ndim not in (1, 2) or not (np.isfinite(inertias) & (inertias > 0)).all():
        raise ArrayError("y must hold an inertia above zero for every window and target.")
    return inertias.reshape(len(inertias), -1)

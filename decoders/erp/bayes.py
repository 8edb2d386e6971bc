"""A Bayesian decoder: every flash is noise, plus a response if it lights the attended symbol."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from decoders.erp.base import ErpDecoder, Person, Setup, Vector
from decoders.erp.covariance import kronecker_factors, regularised, whitening
from decoders.erp.labelling import find_labelling
from decoders.erp.sums import Sums, code_sums
from decoders.erp.trial import Trial
from decoders.prior import Arrays

RESPONSE_SIZE = 6.0  # the expected squared distance between the classes, in units of noise
P300_SIZE = 0.4  # of that distance, what a broad positive wave at 330 ms is assumed to give
REFRACTORY = (0.5, 0.25)  # the response lost when the symbol was also lit one or two flashes earlier
OUTLIER_DAMPING = 0.5
MOST_FEATURES = 224  # past this, the channels are reduced to their principal components
OTHERS_SPREAD = 0.5  # the share of the spread between other people that widens the generic prior
BROAD_PATTERNS = 8  # the response lies mostly in this many of the strongest scalp patterns


class Bayes(ErpDecoder):
    """The response has a Gaussian prior and is summed out, so confidences allow for how little is known.

    Flashes count less the larger they are against the noise (a Student-t model), which makes
    artefacts harmless. Nothing is random.
    """

    needs_past_trials = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._sums = Sums(setup, np.float32)  # going through these is most of an update's cost
        self._others = None if setup.prior is None else setup.prior.array("responses", None, *setup.shape)
        self._evidence = self._beliefs = np.zeros((0, len(setup.labels)))
        self._flash_whiteners: tuple[Vector, Vector] | None = None
        self._scale = np.ones(len(setup.channels))
        self._response = np.zeros(setup.shape)
        self._to_white = np.zeros((0, 0))

    def learn(self, trial: Trial) -> None:
        sums, shape = self._sums, self.setup.shape
        x = trial.features - np.median(trial.features, axis=0)
        # The noise that outliers are judged against includes this trial, roughly cleaned.
        power = np.mean(x**2, axis=2)
        size = np.mean(power / np.maximum(np.median(power, axis=0), 1e-300), axis=1)
        rough = x.reshape(len(x), -1) / np.sqrt(np.maximum(size / 1.3, 1))[:, None]
        spatial, temporal = kronecker_factors(
            (sums.scatter + rough.T @ rough) / (sums.flashes + len(x)), shape
        )
        self._flash_whiteners = whitening(spatial), whitening(temporal).T
        sums.add(*self._weighted(trial))
        self._fit()

    def evidence(self, trial: Trial) -> Vector:
        if self._flash_whiteners is None:
            return np.zeros(len(self.setup.labels))
        sums, lengths = code_sums(*self._weighted(trial))
        e, found = self._white(sums), self._found
        # The trial is new to the posterior, so its own code narrows the response further.
        variance = 1 / (1 / found.variance + lengths[:, None])
        pull = found.response / found.variance
        return np.sum((pull + e) ** 2 * variance - pull**2 * found.variance + np.log(variance), axis=1) / 2

    def review(self, trials: Sequence[Trial]) -> Vector:
        return self._evidence

    def weights(self) -> Vector | None:
        if self._flash_whiteners is None:
            return None
        return self._components.T @ (self._found.response @ self._to_white).reshape(-1, self.setup.shape[1])

    def _weighted(self, trial: Trial) -> tuple[Vector, Vector, Vector]:
        """The centred features, each symbol's expected share of the response, and each flash's weight."""
        assert self._flash_whiteners is not None
        x = trial.features - np.median(trial.features, axis=0)
        size = np.mean((self._flash_whiteners[0] @ x @ self._flash_whiteners[1]) ** 2, axis=(1, 2))
        weights = (OUTLIER_DAMPING + 1) / (OUTLIER_DAMPING + np.maximum(size, np.median(size) / 2))
        x = x.reshape(len(x), -1)
        code = trial.lit.astype(float)
        for lag, loss in enumerate(REFRACTORY, 1):
            code[lag:] *= 1 - loss * trial.lit[:-lag]
        return x - weights @ x / weights.sum(), code, weights

    def _white(self, features: Vector) -> Vector:
        components, to_white = (part.astype(features.dtype) for part in (self._components, self._to_white))
        reduced = components @ features.reshape(-1, *self.setup.shape)
        return (reduced.reshape(len(reduced), -1) @ to_white.T).reshape(*features.shape[:-1], -1)

    def _fit(self) -> None:
        sums, settings, windows = self._sums, self.setup.settings, self.setup.shape[1]
        full_spatial, _ = kronecker_factors(sums.scatter / sums.flashes, self.setup.shape)
        self._scale = np.sqrt(full_spatial.diagonal())
        self._components = components = _components(full_spatial, max(MOST_FEATURES // windows, 1))
        shape = (len(components), windows)
        half = (components @ sums.scatter.reshape(-1, *self.setup.shape)).reshape(len(sums.scatter), -1)
        scatter = (components @ half.T.reshape(-1, *self.setup.shape)).reshape(half.shape[1], -1)
        fourth = sums.fourth * (np.trace(scatter) / max(np.trace(sums.scatter), 1e-300)) ** 2
        whitener = whitening(regularised(settings.covariance, scatter, sums.flashes, fourth, shape))
        spatial, temporal = kronecker_factors(scatter / sums.flashes, shape)
        mean, covariance = self._response_prior(spatial, temporal, whitener)
        variance, axes = np.linalg.eigh(whitener @ covariance @ whitener.T)
        self._to_white = axes.T @ whitener

        start = np.vstack([self._beliefs, np.full(len(self.setup.labels), 1 / len(self.setup.labels))])
        self._found = found = find_labelling(
            self._white(sums.by_symbol),
            sums.lengths,
            sums.memory * settings.adapt,
            self._to_white @ mean,
            np.maximum(variance, 1e-9),
            np.broadcast_to(self.log_prior, start.shape),
            start,
        )
        self._evidence, self._beliefs = found.evidence, found.beliefs
        reduced = solve_triangular(whitener, axes @ found.response, lower=True).reshape(shape)
        self._response = np.linalg.pinv(components * self._scale) @ reduced

    def _response_prior(self, spatial: Vector, temporal: Vector, whitener: Vector) -> tuple[Vector, Vector]:
        """Like the noise in space and in frequency, but small before 150 ms and after 450 ms."""
        times, to_components = self.setup.times, self._components * self._scale
        envelope = np.clip(times / 0.15, 0.15, 1) * np.clip((0.75 - times) / 0.3, 0.15, 1)
        precision = whitener.T @ whitener
        strengths, patterns = np.linalg.eigh(spatial)
        strengths /= 1 + (np.arange(len(spatial))[::-1] / BROAD_PATTERNS) ** 2
        covariance = np.kron((patterns * strengths) @ patterns.T, temporal * np.outer(envelope, envelope))
        covariance *= RESPONSE_SIZE / np.vdot(covariance, precision)
        if self._others is None:
            wave = np.outer(to_components.sum(axis=1), np.exp(-(((times - 0.33) / 0.1) ** 2) / 2)).ravel()
            return wave * P300_SIZE / np.sqrt(wave @ precision @ wave + 1e-300), covariance
        others = (to_components @ self._others).reshape(len(self._others), -1)
        apart = others - others.mean(axis=0)
        between = apart.T @ apart / max(len(others) - 1, 1)
        return others.mean(axis=0), covariance + OTHERS_SPREAD * between

    @classmethod
    def train(cls, people: Sequence[Person], setup: Setup) -> Arrays:
        """Each person's response, found without labels, in units of their own channels' noise."""
        return {"responses": np.array([cls.adapted_to(person, setup)._response for person in people])}


def _components(spatial: Vector, most: int) -> Vector:
    """Spatial filters onto the channels at unit variance, or onto the `most` largest components of those."""
    scale = np.sqrt(spatial.diagonal())
    if len(spatial) <= most:
        return np.diag(1 / scale)
    return np.linalg.eigh(spatial / np.outer(scale, scale))[1][:, -most:].T / scale

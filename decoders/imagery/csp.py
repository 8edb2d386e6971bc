"""The same-day baseline: two CSP filters a class, with band and interval chosen by cross-validation."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from decoders.imagery.base import Array, ImageryDecoder, Pair, Session
from decoders.imagery.spatial import csp_filters, least_squares, log_variance
from decoders.prior import Arrays, Prior
from decoders.settings import ImageryFeatures

_BANDS = ((8.0, 13.0), (10.0, 15.0), (16.0, 26.0))
_FOLDS = 5


class Csp(ImageryDecoder):
    def __init__(self, prior: Prior) -> None:
        super().__init__(prior)
        self._filters = prior.array("filters", None, len(prior.channels))
        self._weights = prior.array("weights", len(self._filters) + 1)

    def output(self, window: Array) -> float:
        variance = np.mean((self._filters @ window) ** 2, axis=1)
        return float(np.log(np.maximum(variance, 1e-300)) @ self._weights[:-1] + self._weights[-1])

    @classmethod
    def train(cls, sessions: Sequence[Session], features: ImageryFeatures) -> Arrays:
        start, end = features.interval
        intervals = [(start, end), (start, start + 0.6 * (end - start)), (start + 0.25 * (end - start), end)]
        labels = np.concatenate([session.labels for session in sessions])

        def pooled(band: Pair, interval: Pair) -> Array:
            return np.concatenate([session.covariances(band, interval, intervals) for session in sessions])

        choices = [(band, interval) for band in (features.band, *_BANDS) for interval in intervals]
        band, interval = min(choices, key=lambda choice: _validation_error(pooled(*choice), labels))
        covariances = pooled(band, interval)
        fitted = classifier(csp_filters(covariances, labels, 2), covariances, labels)
        return fitted | {"band": np.array(band), "interval": np.array(interval)}


def classifier(filters: Array, covariances: Array, labels: NDArray[np.int64]) -> Arrays:
    """Least squares on the filters' log-variances. The patterns are kept for reports."""
    return {
        "filters": filters,
        "weights": least_squares(log_variance(filters, covariances), labels),
        "patterns": filters @ covariances.mean(axis=0),
    }


def _validation_error(covariances: Array, labels: NDArray[np.int64]) -> float:
    """One minus the correlation of held-out outputs with the labels, which is steadier than a count."""
    outputs = np.zeros(len(labels))
    fold_of = np.zeros(len(labels), dtype=int)
    for label in (-1, 1):  # each class in order of time, so that every fold has both
        fold_of[labels == label] = np.arange(np.sum(labels == label)) * _FOLDS // np.sum(labels == label)
    for fold in range(_FOLDS):
        known = fold_of != fold
        filters = csp_filters(covariances[known], labels[known], 2)
        features = log_variance(filters, covariances)
        weights = least_squares(features[known], labels[known])
        outputs[~known] = features[~known] @ weights[:-1] + weights[-1]
    return 1 - float(np.corrcoef(np.clip(outputs, -3, 3), labels)[0, 1]) if np.ptp(outputs) else 1.0

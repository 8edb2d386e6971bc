"""The interface of every imagery decoder, and the sessions that it is trained on."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from decoders.filters import CausalFilter
from decoders.prior import Arrays, Prior
from decoders.settings import ImageryFeatures
from paradigm.errors import InputError

Array = NDArray[np.float64]
Pair = tuple[float, float]
FILTER_ORDER = 5


@dataclass(frozen=True, eq=False)
class Session:
    """One day's trials, unfiltered."""

    epochs: NDArray[np.floating]  # (trials, channels, samples)
    start: float  # of the epochs, in seconds from the cue
    rate: float
    labels: NDArray[np.int64]  # -1 for the first class, +1 for the second
    _covariances: dict[tuple[Pair, Pair], Array] = field(default_factory=dict, repr=False)

    def filtered(self, band: Pair) -> Array:
        """Filtered causally, as online."""
        flat = self.epochs.reshape(-1, self.epochs.shape[2]).T
        return CausalFilter(band, self.rate, flat.shape[1], FILTER_ORDER)(flat).T.reshape(self.epochs.shape)

    def samples_in(self, interval: Pair) -> slice:
        first, last = (max(round((edge - self.start) * self.rate), 0) for edge in interval)
        if min(last, self.epochs.shape[2]) - first < self.rate / 4:
            raise InputError(f"The trials hardly reach into features.interval = {list(interval)}. Change it.")
        return slice(first, last)

    def covariances(self, band: Pair, interval: Pair, also: Sequence[Pair] = ()) -> Array:
        """(trials, channels, channels). Intervals in `also` are worked out and kept on the way."""
        if (band, interval) not in self._covariances:
            filtered = self.filtered(band)
            for wanted in {interval, *also}:
                piece = filtered[:, :, self.samples_in(wanted)]
                self._covariances[band, wanted] = piece @ piece.transpose(0, 2, 1) / piece.shape[2]
        return self._covariances[band, interval]


class ImageryDecoder(ABC):
    """Built from the prior that its own `train` made. Bias, smoothing and gain are added for it."""

    least_sessions: ClassVar[int] = 1

    def __init__(self, prior: Prior) -> None:
        self.prior = prior

    @abstractmethod
    def output(self, window: Array) -> float:
        """Near -1 for the first class and +1 for the second. `window` is band-passed (channels, samples)."""

    @classmethod
    @abstractmethod
    def train(cls, sessions: Sequence[Session], features: ImageryFeatures) -> Arrays:
        """What to store. Arrays named "band" and "interval" replace those of `features`."""

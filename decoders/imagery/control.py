"""From a decoder's output to a control signal: sliding windows, smoothing and bias."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from decoders.filters import CausalFilter
from decoders.imagery.base import FILTER_ORDER, Array, ImageryDecoder
from decoders.settings import ImageryDecoderSettings

OUTPUT_RATE = 25
WINDOW = 1.0  # seconds
AVERAGED = 8
_TRACKED_TRIALS = 40


def band_of(decoder: ImageryDecoder) -> tuple[float, float]:
    low, high = decoder.prior.array("band", 2)
    return float(low), float(high)


def safe_output(decoder: ImageryDecoder, window: Array) -> float:
    """NaN where samples are missing, unless a few whole channels are: those count as dead."""
    missing = np.isnan(window)
    if missing.any():
        dead = missing.all(axis=1)
        if dead.mean() > 0.5 or missing[~dead].any():
            return np.nan
        window = np.where(missing, 0, window)
    return decoder.output(window)


class SlidingOutput:
    """25 outputs a second, each from the last second of filtered EEG, averaged over the last 8."""

    def __init__(self, decoder: ImageryDecoder, rate: float, first_sample: int = 0) -> None:
        channels = len(decoder.prior.channels)
        self._decoder, self._rate, self._seen = decoder, rate, first_sample
        self._filter = CausalFilter(band_of(decoder), rate, channels, FILTER_ORDER)
        self._window = np.full((round(WINDOW * rate), channels), np.nan)
        self._recent: deque[float] = deque(maxlen=AVERAGED)
        self._next = int(first_sample * OUTPUT_RATE / rate) + 1

    def restart(self) -> None:
        self._filter.restart()
        self._window[:] = np.nan

    def __call__(self, chunk: NDArray[np.floating]) -> list[tuple[int, float]]:
        """The outputs that `chunk` completes, each with the sample at which its window ends."""
        signal = np.concatenate([self._window, self._filter(chunk)])
        outputs = []
        while (end := int(np.ceil(self._next * self._rate / OUTPUT_RATE))) <= self._seen + len(chunk):
            start = end - self._seen
            self._recent.append(safe_output(self._decoder, signal[start : start + len(self._window)].T))
            outputs.append((end, sum(self._recent) / len(self._recent)))
            self._next += 1
        self._window, self._seen = signal[len(chunk) :], self._seen + len(chunk)
        return outputs


class Bias:
    """What is added to one run's outputs, so that zero lies between the classes."""

    def __init__(self, settings: ImageryDecoderSettings) -> None:
        self._mode, self._needed = settings.bias, settings.adaptation
        self._by_class: dict[int, list[float]] = {-1: [], 1: []}
        self._trials = 0
        self.value = 0.0

    @property
    def wants_label(self) -> bool:
        """True until the first trials of both classes are in. No label is looked at after that."""
        return self._mode == "cued" and min(map(len, self._by_class.values())) < self._needed

    def learn(self, output: float, label: int | None) -> None:
        """Take in a finished trial's mean output, before any bias."""
        if self._mode == "tracked" and np.isfinite(output):
            # The classes are taken to be about equally common, so their midpoint is the running mean.
            self._trials += 1
            self.value -= (output + self.value) / min(self._trials + 1, _TRACKED_TRIALS)
        elif self.wants_label and label is not None and len(self._by_class[label]) < self._needed:
            self._by_class[label].append(output)
            known = [[value for value in values if np.isfinite(value)] for values in self._by_class.values()]
            if not self.wants_label and all(known):
                self.value = -float(np.mean(known[0]) + np.mean(known[1])) / 2

"""Between timestamps and sample numbers."""

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from experiments.engine.gaps import Block
from experiments.engine.ring import Ring

FIT_BEFORE = 10.0  # seconds of stamps that a fit looks back on
FIT_AFTER = 0.25


@dataclass(frozen=True)
class Line:
    """Time against sample number, near one moment of an unbroken stretch."""

    sample: float
    time: float
    period: float
    first: int
    last: int

    def sample_at(self, time: float) -> float:
        """A moment that fell into a gap is put at its edge, where no epoch can be cut."""
        return min(max(self.sample + (time - self.time) / self.period, self.first), self.last)

    def time_at(self, sample: float) -> float:
        return self.time + (sample - self.sample) * self.period


class SampleClock:
    """Fits a line to the raw stamps around each moment, and never across a gap.

    That removes jitter, follows an amplifier whose true rate is not its nominal one, and
    gives the same answer however the samples were chunked.
    """

    def __init__(self, rate: float, first_sample: int = 0) -> None:
        self.rate = rate
        self._stamps, self._highest = Ring(rate, end=first_sample), Ring(rate, end=first_sample)
        self._starts = [first_sample]
        self.newest = -np.inf

    @property
    def end(self) -> int:
        return self._stamps.end

    def add(self, block: Block) -> None:
        if block.after_gap and self.end > self._starts[-1]:
            self._starts.append(self.end)
        highest = np.maximum(np.maximum.accumulate(block.stamps), self.newest)  # stamps can step back
        self._stamps.append(block.stamps)
        self._highest.append(highest)
        self.newest = float(highest[-1])

    def line(self, time: float) -> Line | None:
        """None if `time` lies before the samples that are still held."""
        oldest = self._highest.start
        highest = self._highest.view(oldest, self.end)
        if not len(highest) or time < highest[0] - 1 / self.rate:
            return None
        start, here, stop = oldest + np.searchsorted(
            highest, [time - FIT_BEFORE, time, time + FIT_AFTER], "right"
        )
        here = max(here - 1, oldest)
        stretch = bisect_right(self._starts, here) - 1
        first, end = [*self._starts[stretch : stretch + 2], self.end][:2]
        start, stop = min(max(start, first), here), max(min(stop, end), here + 1)
        stamps = self._stamps.view(start, stop) - time
        samples = np.arange(len(stamps)) - (len(stamps) - 1) / 2
        # Over a short stretch, jitter would tilt the line more than a wrong nominal rate does.
        period = (
            float(samples @ stamps / (samples @ samples)) if len(stamps) > 2 * self.rate else 1 / self.rate
        )
        return Line((start + stop - 1) / 2, time + float(stamps.mean()), period, first, end - 1)

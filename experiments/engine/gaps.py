"""Telling lost samples from late ones, by their timestamps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Stamps = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Block:
    """Samples with no hole among them."""

    samples: NDArray[np.float32]  # (samples, channels)
    stamps: Stamps
    after_gap: bool = False


class GapFinder:
    """A late chunk and a hole both make the stamps jump, but only a hole leaves them shifted.

    After an unusual jump, half a second of samples is held back until that can be told.
    """

    def __init__(self, rate: float, *, after_gap: bool = False) -> None:
        self._rate, self._context = rate, int(rate / 2) + 2
        self._least = max(0.75 / rate, 0.004)
        self._past: Stamps = np.zeros(0)
        self._held: Block | None = None
        self._after_gap = after_gap

    def add(self, samples: NDArray[np.float32], stamps: Stamps, *, final: bool = False) -> list[Block]:
        if self._held is not None:
            samples, stamps = np.concatenate([self._held.samples, samples]), np.r_[self._held.stamps, stamps]
        self._held = None
        known = len(self._past)
        times = np.concatenate([self._past, stamps])
        lateness = times - np.arange(len(times)) / self._rate
        blocks, start, end, since = [], known, len(times), 0
        for jump in (np.flatnonzero(np.diff(lateness) > self._least) + 1).tolist():
            if jump < known:
                continue
            before = lateness[max(jump - self._context, since) : jump]
            jitter = float(np.max(np.maximum.accumulate(before) - before))
            if lateness[jump] - before[-1] <= self._least + 1.5 * jitter:
                continue
            if jump + self._context > len(times) and not final:
                end = jump
                self._held = Block(samples[end - known :], times[end:])
                break
            if lateness[jump : jump + self._context].min() - before.min() > self._least + jitter / 2:
                if jump > start:
                    blocks.append(
                        Block(samples[start - known : jump - known], times[start:jump], self._after_gap)
                    )
                start, since, self._after_gap = jump, jump, True
        if end > start:
            blocks.append(Block(samples[start - known : end - known], times[start:end], self._after_gap))
            self._after_gap = False
        self._past = times[max(end - self._context, since) : end]
        return blocks

    def flush(self) -> list[Block]:
        """What is still held back when the signal ends."""
        return [] if self._held is None else self.add(self._held.samples[:0], np.zeros(0), final=True)

"""Causal band-pass filtering, chunk by chunk."""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from paradigm.errors import InputError

_STOP_BAND_DB = 50


@lru_cache
def band_pass(band: tuple[float, float], rate: float, order: int = 3) -> NDArray[np.float64]:
    """Second-order sections of a Chebyshev II filter that is 3 dB down at the edges of `band`.

    SciPy's `cheby2` takes the stop band's edges, which would leave a far narrower pass band.
    """
    low, high = band[0], min(band[1], 0.45 * rate)
    if low >= high:
        raise InputError(f"A signal at {rate:g} Hz has nothing above {low:g} Hz. Lower features.band.")
    stretch = np.cosh(np.arccosh(np.sqrt(10 ** (_STOP_BAND_DB / 10) - 1)) / order)
    prototype = signal.lp2lp_zpk(*signal.cheb2ap(order, _STOP_BAND_DB), wo=stretch)
    low, high = 2 * rate * np.tan(np.pi * np.array([low, high]) / rate)
    analog = signal.lp2bp_zpk(*prototype, wo=np.sqrt(low * high), bw=high - low)
    return signal.zpk2sos(*signal.bilinear_zpk(*analog, fs=rate))


class CausalFilter:
    """The output does not depend on how the signal is cut into chunks.

    A channel starts as if it had always held its first value, so that an offset does not ring,
    and starts so again after missing samples.
    """

    def __init__(self, band: tuple[float, float], rate: float, channels: int, order: int = 3) -> None:
        self._sections = band_pass(band, rate, order)
        self._at_rest = signal.sosfilt_zi(self._sections)[:, :, None]
        self._state = np.zeros((*self._at_rest.shape[:2], channels))
        self._waiting = np.ones(channels, dtype=bool)

    def restart(self) -> None:
        self._waiting[:] = True

    def __call__(self, chunk: NDArray[np.floating]) -> NDArray[np.float64]:
        """Filter (samples, channels). Samples that are not finite come out as NaN."""
        missing = ~np.isfinite(chunk)
        if not len(chunk):
            return chunk.astype(np.float64)
        if not (missing.any() or self._waiting.any()):
            output, self._state = signal.sosfilt(self._sections, chunk, axis=0, zi=self._state)
            return output
        output = np.where(missing, 0, chunk).astype(np.float64)
        starts = np.vstack([self._waiting, missing[:-1]]) & ~missing
        for begin, end in pairwise(np.unique([0, *np.flatnonzero(starts.any(axis=1)), len(chunk)])):
            self._state[:, :, starts[begin]] = self._at_rest * output[begin, starts[begin]]
            output[begin:end], self._state = signal.sosfilt(
                self._sections, output[begin:end], axis=0, zi=self._state
            )
        self._waiting = missing[-1].copy()
        output[missing] = np.nan
        return output

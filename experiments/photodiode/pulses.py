"""Finding light onsets in a photodiode or trigger channel, with no threshold to tune.

Edges are found with a step filter: the mean of the next few milliseconds minus that of the last.
It ignores drift, and its width is chosen so that it also cancels the backlight's flicker.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d
from scipy.signal import find_peaks

Signal = NDArray[np.float64]

EARLIEST, LATEST = -0.02, 0.25  # the usual lag is looked for between these, in seconds
TAIL = 0.15  # how much later than usual one flash's light may come
MARGIN = 0.08  # of signal that the filter needs around an onset
_WIDTHS = np.linspace(0.010, 0.021, 24)
_LEAST_CONTRAST = 5.5  # of an edge, in standard deviations of the filtered noise


@dataclass(frozen=True)
class Pulses:
    """What the flashes look like in one channel."""

    rate: float
    width: int  # of the step filter, in samples
    sign: float
    height: float
    noise: float  # of single samples, at the least
    lag: float = 0.0  # the usual one, in seconds

    def onsets(self, signal: Signal) -> Signal:
        """The samples at which light comes on."""
        signal = self.sign * _mended(signal)
        step = _step_filter(signal, self.width)
        edges = _edges(step, self.width, self.height)
        return np.array([self._first_light(signal, edge) for edge in edges[step[edges] > 0]], dtype=float)

    def match(self, lags: Signal, spacing: float) -> int | None:
        """Which of the onsets at `lags` after a marker is its own, when the next follows by `spacing`."""
        early = min(0.06, spacing / 3)
        own = (lags >= max(self.lag - early, EARLIEST)) & (lags < self.lag + min(TAIL, spacing - early))
        return int(np.argmin(np.where(own, np.abs(lags - self.lag), np.inf))) if own.any() else None

    def _first_light(self, signal: Signal, edge: int) -> int:
        """The filter peaks mid-way up a slow rise. Where the noise allows, go back to its foot."""
        width, back = self.width, self.width // 2 + 1
        if not back + 2 * width <= edge <= len(signal) - back - width:
            return edge
        rise = signal[edge - back - width : edge + back + width]
        echo = signal[edge - back - 2 * width : edge - back]
        deflickered = rise[: 2 * width] - echo
        if deflickered[:width].std() < 0.7 * rise[:width].std():
            rise = rise - np.r_[echo, np.resize(echo[width:], 2 * back)]
        noise, rise = max(rise[:width].std(), self.noise), rise[width:] - rise[:width].mean()
        level = max(0.25 * rise.max(), 5 * noise)
        return edge - back + int(np.argmax(rise > level)) if level < 0.6 * rise.max() else edge


def learn_pulses(signal: Signal, rate: float, markers: Signal) -> Pulses | None:
    """Work out polarity, size and usual lag from flashes marked at these samples; None if none show."""
    signal = _mended(signal)
    markers = markers[(markers >= 0) & (markers < len(signal) - 1)]
    if not len(markers):
        return None
    widths = np.unique(np.maximum((rate * _WIDTHS).round(), 1)).astype(int)
    sample = signal[max(int(markers[0] - 2 * rate), 0) :][: int(30 * rate)]
    # A low quantile, as edges can fill most of a fast train; 0.19 is its place in a normal distribution.
    noises = [np.quantile(np.abs(_step_filter(sample, width)), 0.15) / 0.19 for width in widths]
    width = int(widths[np.argmin(noises)])
    step = _step_filter(signal, width)
    after = [np.abs(step[int(marker) : int(marker + LATEST * rate) + 1]).max() for marker in markers]
    height = float(np.quantile(after, 0.7))
    if height <= _LEAST_CONTRAST * min(noises) + 1e-9 * np.abs(signal).max():
        return None
    edges = _edges(step, width, height)
    if not len(edges):
        return None
    # The long quiet spells are dark, so the edges that end them are the light coming on.
    quiet = np.diff(edges, prepend=0).astype(float)
    sign = 1.0 if np.sign(step[edges]) @ quiet**2 >= 0 else -1.0
    pulses = Pulses(rate, width, sign, height, 0.6 * min(noises) * np.sqrt(width / 2))
    lag = _usual_lag(pulses.onsets(signal) / rate, markers / rate)
    return None if lag is None else replace(pulses, lag=lag)


def _usual_lag(onsets: Signal, markers: Signal) -> float | None:
    """The lag that gives the most markers a pulse. In a regular train, only its ends tell lags apart."""
    if not len(onsets):
        return None
    tolerance = min(0.03, float(np.median(np.diff(markers))) / 3) if len(markers) > 1 else 0.03
    best = np.zeros(0)
    for lag in np.arange(EARLIEST, LATEST, 0.004):
        first = np.minimum(np.searchsorted(onsets, markers + lag - tolerance), len(onsets) - 1)
        lags = onsets[first] - markers
        near = lags[np.abs(lags - lag) <= tolerance]
        if len(near) > len(best):
            best = near
    return float(np.median(best)) if len(best) else None


def _mended(signal: Signal) -> Signal:
    finite = np.isfinite(signal)
    if not finite.any():
        return np.zeros(len(signal))
    if not finite.all():
        signal = np.interp(np.arange(len(signal)), np.flatnonzero(finite), signal[finite])
    return signal.astype(np.float64) - float(signal[0])


def _step_filter(signal: Signal, width: int) -> Signal:
    step = np.zeros(len(signal))
    if len(signal) > 2 * width:
        total = np.r_[0, np.cumsum(signal)]
        step[width : len(signal) - width + 1] = (
            total[2 * width :] - 2 * total[width:-width] + total[: -2 * width]
        )
    return step / width


def _edges(step: Signal, width: int, height: float) -> NDArray[np.intp]:
    size = np.abs(step)
    peaks = np.sort(
        np.concatenate([find_peaks(s, height=height / 2, distance=2 * width)[0] for s in (step, -step)])
    )
    # A high-passed channel swings back after each edge, but less far.
    return peaks[size[peaks] >= 0.75 * maximum_filter1d(size, 5 * width)[peaks]]

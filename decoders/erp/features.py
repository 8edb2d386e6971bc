"""From epochs to features: the mean of each channel in each time window."""

import numpy as np
from numpy.typing import NDArray

from decoders.settings import FeatureSettings
from paradigm.errors import InputError


class WindowMeans:
    """Fits the settings to the samples at `times`, in seconds from the flash.

    Windows and a baseline that the epoch lacks are left out. When the rate is so low that a
    window would hardly average anything, each sample is a window of its own.
    """

    def __init__(self, settings: FeatureSettings, times: NDArray[np.float64]) -> None:
        times = np.round(times, 7)  # a sample on a window's edge falls on one side on every machine
        windows = np.array(settings.windows)
        step = float(times[1] - times[0]) if len(times) > 1 else np.inf
        if np.diff(windows).min() < 2 * step:
            inside = (times >= windows.min() - step / 2) & (times <= windows.max())
            weights, self.times = np.eye(len(times))[inside], times[inside]
        else:
            weights = ((times >= windows[:, :1]) & (times < windows[:, 1:])).astype(float)
            present = weights.sum(axis=1) * step >= np.diff(windows)[:, 0] / 2
            weights = weights[present] / weights[present].sum(axis=1, keepdims=True)
            self.times = windows[present].mean(axis=1)
        if not len(weights):
            raise InputError(
                f"The epochs run from {times[0]:g} to {times[-1]:g} s, and hold none of features.windows."
            )
        if settings.baseline is not None:
            baseline = (times >= settings.baseline[0]) & (times < settings.baseline[1])
            if baseline.sum() * step >= (settings.baseline[1] - settings.baseline[0]) / 4:
                weights = weights - baseline / baseline.sum()
        self._weights = weights.T

    def __call__(self, epochs: NDArray[np.floating]) -> NDArray[np.float64]:
        """From (..., channels, samples) to (..., channels, windows)."""
        with np.errstate(invalid="ignore"):
            return epochs @ self._weights

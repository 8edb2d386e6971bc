"""Lag and jitter of a whole recording's flashes."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from decoders.channels import find_channel, require_channel
from experiments.engine.file_source import pieces
from experiments.photodiode.pulses import Pulses, Signal, learn_pulses
from experiments.recordings.shapes import Continuous, SideChannel
from experiments.settings import PHOTODIODE, StreamSettings
from paradigm.errors import InputError
from paradigm.files.tables import numbers

LATE = 0.012  # seconds past the median lag: most of a frame at 60 Hz


@dataclass(frozen=True, eq=False)
class Timing:
    markers: Signal  # seconds from the first sample
    onsets: Signal  # of each marker's light, or NaN
    spurious: int
    dropped_frames: int | None = None  # as the display logged them, if it did

    @property
    def lags(self) -> Signal:
        """Of the matched flashes, in seconds."""
        return (self.onsets - self.markers)[np.isfinite(self.onsets)]

    def corrected(self) -> Signal:
        """Each light's onset, or its marker plus the median lag."""
        usual = np.median(self.lags) if len(self.lags) else 0.0
        return np.where(np.isfinite(self.onsets), self.onsets, self.markers + usual)

    def as_dict(self) -> dict[str, Any]:
        lags = 1000 * self.lags
        figures: dict[str, Any] = {
            "lag_ms": np.median,
            "jitter_ms": np.std,
            "p99_ms": lambda x: np.quantile(x, 0.99),
            "max_ms": np.max,
        }
        return {
            "markers": len(self.markers),
            "matched": len(lags),
            **{name: float(figure(lags)) if len(lags) else None for name, figure in figures.items()},
            "late": int(np.sum(lags > np.median(lags) + 1000 * LATE)) if len(lags) else 0,
            "missing": len(self.markers) - len(lags),
            "spurious": self.spurious,
            "dropped_frames": self.dropped_frames,
            "onsets": [float(onset) if np.isfinite(onset) else None for onset in self.onsets],
        }


def match_light(light: SideChannel, markers: Signal) -> tuple[Timing, Pulses | None]:
    """Pair each marker with its own pulse, so that a missing or spurious one shifts no other."""
    samples = np.arange(len(light.times))
    known = np.flatnonzero(np.isfinite(markers))
    known = known[np.argsort(markers[known], kind="stable")]
    times, onsets = markers[known], np.full(len(markers), np.nan)
    pulses = learn_pulses(light.values, light.rate, np.interp(times, light.times, samples, left=-1, right=-1))
    if pulses is None:
        return Timing(markers, onsets, 0), None
    found = np.interp(pulses.onsets(light.values), samples, light.times)
    free = np.ones(len(found), dtype=bool)
    for index, time, spacing in zip(known, times, np.diff(times, append=np.inf), strict=True):
        near = np.arange(*np.searchsorted(found, [time - 0.1, time + 0.5]))
        near = near[free[near]]
        if (own := pulses.match(found[near] - time, spacing)) is not None:
            onsets[index], free[near[own]] = found[near[own]], False
    return Timing(markers, onsets, int(free.sum())), pulses


def photodiode_of(recording: Continuous, settings: StreamSettings) -> str | int | None:
    """The channel that a live run with these settings would take for the photodiode."""
    if settings.photodiode_stream and not isinstance(settings.photodiode, str):
        return next(islice(recording.side_channels, settings.photodiode or 0, None), None) or next(
            iter(recording.side_channels), None
        )
    if settings.photodiode is None and find_channel(PHOTODIODE, recording.channels) is not None:
        return PHOTODIODE
    return settings.photodiode


def light_channel(recording: Continuous, channel: str | int) -> SideChannel:
    """A channel of the recording, or of another stream that was recorded with it."""
    names = [*recording.channels, *recording.side_channels]
    own = find_channel(channel, list(recording.side_channels)) if isinstance(channel, str) else None
    index = (
        require_channel(channel, names)
        if own is None or str(channel).isdecimal()
        else len(recording.channels) + own
    )
    if index >= len(recording.channels):
        return recording.side_channels[names[index]]
    values = np.concatenate([piece.samples[:, index].astype(np.float64) for piece in pieces(recording)])
    return SideChannel(recording.rate, np.arange(len(values)) / recording.rate, values)


def measure_timing(recording: Continuous, channel: str | int) -> Timing:
    """Match the markers in the recording's events with the light in `channel`."""
    events = recording.events
    if events is None or "onset" not in events or events.empty:
        raise InputError(f"{recording.path} has no markers to time. Pass --events with an 'onset' column.")
    column = "marker_onset" if "marker_onset" in events else "onset"
    markers = numbers(events, column, recording.events_source, optional=True)
    timing, _ = match_light(light_channel(recording, channel), markers)
    dropped = None
    if "dropped_frames" in events:
        dropped = int(np.nansum(numbers(events, "dropped_frames", recording.events_source, optional=True)))
    return Timing(markers, timing.onsets, timing.spurious, dropped)

"""The timing part of a report: frames and photodiode."""

import numpy as np

from experiments.photodiode.timing import measure_timing, photodiode_of
from experiments.protocol import Protocol
from experiments.recordings.run_folder import RunFolder
from experiments.recordings.shapes import Continuous, Recording
from experiments.report.parts import BLUE, Report, Section, panels

_MOST_DROPPED = 0.01  # of the refreshes during stimuli
_MOST_UNSEEN = 0.05  # of the stimuli
_MOST_JITTER = 8.0  # milliseconds, where epochs were cut at the markers


def add_timing(report: Report, recording: Recording, protocol: Protocol, folder: RunFolder | None) -> None:
    section = report.section("Timing")
    if folder is None:
        report.left_out.append("Frame intervals, which only a run's folder has.")
    else:
        _add_frames(report, section, folder)
    channel = photodiode_of(recording, protocol.stream) if isinstance(recording, Continuous) else None
    if isinstance(recording, Continuous) and channel is not None:
        _add_photodiode(report, section, recording, channel)
    else:
        report.left_out.append("Photodiode lag and jitter, as there is no photodiode channel.")


def _add_frames(report: Report, section: Section, folder: RunFolder) -> None:
    frames, started = folder.frames(), folder.journal("started")
    timed = frames["timed"].to_numpy() > 0
    intervals = 1000 * np.diff(frames["time"].to_numpy())[timed[1:] & timed[:-1]]
    if not len(intervals) or not started:
        report.left_out.append("Frame intervals, as none were logged.")
        return
    rate = started[0]["screen"]["refresh_rate"]
    dropped = int(np.maximum(np.round(intervals * rate / 1000) - 1, 0).sum())
    if dropped:
        text = f"{dropped} of {len(intervals) + dropped} frames were dropped; the events table flags them."
        (report.problems if dropped > _MOST_DROPPED * len(intervals) else report.caveats).append(text)
    section.facts(
        {"Refresh rate": f"{rate:.2f} Hz", "Frames during stimuli": len(intervals), "Dropped": dropped}
    )
    _plot(section, intervals, "frame", "interval (ms)", "Time between flips during stimuli.")


def _add_photodiode(report: Report, section: Section, recording: Continuous, channel: str | int) -> None:
    timing = measure_timing(recording, channel)
    figures = timing.as_dict()
    if figures["missing"]:
        text = f"The photodiode saw no light for {figures['missing']} of {figures['markers']} stimuli."
        (
            report.problems if figures["missing"] > _MOST_UNSEEN * figures["markers"] else report.caveats
        ).append(text)
    if not figures["matched"]:
        return
    if figures["jitter_ms"] > _MOST_JITTER:
        report.caveats.append(
            f"Light jitters by {figures['jitter_ms']:.1f} ms, so use its onsets and not the markers'."
        )
    section.facts(
        {
            "Photodiode lag": f"{figures['lag_ms']:.1f} ms",
            "Jitter": f"{figures['jitter_ms']:.2f} ms",
            "Longest lag": f"{figures['max_ms']:.1f} ms",
            "Matched": f"{figures['matched']} of {figures['markers']}",
            "Pulses without a stimulus": figures["spurious"],
        }
    )
    _plot(section, 1000 * timing.lags, "stimulus", "lag (ms)", "From each marker to its light.")


def _plot(section: Section, values: np.ndarray, step: str, quantity: str, caption: str) -> None:
    figure, (series, spread) = panels(2, height=2.2, width_ratios=[2, 1])
    series.plot(values, ".", color=BLUE, markersize=2)
    series.set(xlabel=step, ylabel=quantity)
    spread.hist(values, np.linspace(values.min() - 0.5, values.max() + 0.5, 50), color=BLUE)
    spread.set(xlabel=quantity, ylabel="count")
    section.figure(figure, caption)

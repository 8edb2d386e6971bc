"""Judging a screen, a signal and a disk, for the checks, the operator's view and reports."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from experiments.protocol import Protocol, SpellerProtocol
from experiments.recordings.channels import amplitude_problem
from paradigm.errors import InputError
from paradigm.frames import FlashFrames

Level = Literal["ok", "warning", "failed"]

NOISY = 6.0  # times the typical channel
_REGULAR = 0.9  # the share of flips that must be on the beat
_SLOWEST_SCREEN = 48.0
_OTHER_CLOCK = 3.0  # seconds


@dataclass(frozen=True)
class Finding:
    check: str
    level: Level
    text: str


def judge_screen(screen: dict[str, Any], protocol: Protocol) -> Iterator[Finding]:
    rate, wanted = screen["refresh_rate"], protocol.display.refresh_rate
    if screen["pacing"] == "software":
        yield Finding(
            "screen", "warning", f"Paced in software at {rate:.0f} Hz: flips are not tied to a monitor."
        )
    elif screen["regular"] < _REGULAR:
        advice = 'Switch on vsync in the graphics driver, or set display.pacing = "software" for a rehearsal.'
        yield Finding(
            "screen", "failed", f"No vertical sync: flips come unevenly, at about {rate:.0f} Hz. {advice}"
        )
        return
    elif abs(rate / wanted - 1) > 0.02 if wanted else rate < _SLOWEST_SCREEN:
        expected = f"not at display.refresh_rate = {wanted:g}" if wanted else "which looks like half its rate"
        advice = "Close other programs, stop mirroring, and check display.screen."
        yield Finding("screen", "failed", f"The screen refreshes at {rate:.2f} Hz, {expected}. {advice}")
    else:
        yield Finding("screen", "ok", f"{rate:.2f} Hz, with vertical sync.")
    if isinstance(protocol, SpellerProtocol):
        try:
            frames = FlashFrames.at(protocol.timing, rate)
        except InputError as error:
            yield Finding("durations", "failed", str(error))
            return
        lit, soa = (f"{1000 * count / rate:.1f} ms ({count} frames)" for count in (frames.lit, frames.soa))
        yield Finding("durations", "ok", f"Flashes last {lit}, one every {soa}.")


def judge_stream(name: str, stamps: NDArray[np.float64], rate: float, now: float) -> Iterator[Finding]:
    """`stamps` have been brought onto this computer's clock, which reads `now`."""
    if len(stamps) < max(rate / 2, 2):
        yield Finding(
            "stream", "failed", f"'{name}' is there but silent. Start the acquisition in its program."
        )
    elif abs(now - stamps[-1]) > _OTHER_CLOCK:
        problem = f"are {abs(now - stamps[-1]):.0f} s away from LSL's clock, so they come from another clock"
        yield Finding(
            "stream", "failed", f"The timestamps of '{name}' {problem}. Have its program use LSL's."
        )
    else:
        true = 1 / max(np.polyfit(np.arange(len(stamps)), stamps - stamps[0], 1)[0], 1e-9)
        error = abs(true / rate - 1)
        level: Level = "failed" if error > 0.1 else "warning" if error > 0.01 else "ok"
        yield Finding("stream", level, f"'{name}' runs at {true:.1f} Hz, and declares {rate:g} Hz.")


def channel_states(samples: NDArray[np.floating]) -> tuple[list[str], NDArray[np.float64]]:
    """For (samples, channels): each channel's state, and its standard deviation without drift."""
    missing = (~np.isfinite(samples)).mean(axis=0) > 0.5
    values = _filled(samples)
    level = signal.detrend(values, axis=0)
    spread = 1.48 * np.median(np.abs(level - np.median(level, axis=0)), axis=0)  # blind to a blink
    flat = np.ptp(values, axis=0) == 0
    typical = float(np.median(spread[~flat])) if not flat.all() else 0.0
    flat |= spread < 1e-3 * typical
    railed = ((values == values.max(axis=0)) | (values == values.min(axis=0))).mean(axis=0) > max(
        0.2, 4 / len(values)
    )
    states = np.select(
        [missing, flat, railed, spread > NOISY * typical], ["missing", "flat", "railed", "noisy"], "good"
    )
    return states.tolist(), spread


def judge_signal(
    samples: NDArray[np.floating], rate: float, names: Sequence[str], unit: str
) -> Iterator[Finding]:
    states, spread = channel_states(samples)
    for state in ("missing", "flat", "railed", "noisy"):
        if culprits := [name for name, own in zip(names, states, strict=True) if own == state]:
            advice = "Check the electrodes, or list them in features.exclude."
            level: Level = "warning" if state == "noisy" else "failed"
            yield Finding("channels", level, f"{state.capitalize()}: {', '.join(culprits)}. {advice}")
    if set(states) == {"good"}:
        yield Finding("channels", "ok", f"All {len(names)} carry a signal.")
    typical = float(np.median(spread))
    if problem := amplitude_problem(typical):
        yield Finding("units", "warning", f"{problem} Set stream.unit.")
    else:
        yield Finding("units", "ok", f"Typically {typical:.1f} µV; the declared unit is {unit or 'missing'}.")
    frequencies, power = signal.welch(_filled(samples), rate, nperseg=min(int(rate), len(samples)), axis=0)
    eeg = power[(frequencies >= 1) & (frequencies <= 40)].sum(axis=0)
    hum = {mains: power[np.abs(frequencies - mains) <= 1.5].sum(axis=0) > eeg for mains in (50, 60)}
    for mains, humming in hum.items():
        if humming.any():
            where = ", ".join(np.array(names)[humming])
            yield Finding(
                "mains", "warning", f"{mains} Hz hum outweighs the EEG in {where}. Check the ground."
            )
    if rate > 125 and not np.any(list(hum.values())):
        yield Finding("mains", "ok", "Hum at 50 and 60 Hz is weaker than the EEG.")


def judge_disk(folder: Path, needed: float) -> Finding:
    existing = next(place for place in (folder.resolve(), *folder.resolve().parents) if place.exists())
    free = shutil.disk_usage(existing).free
    text = f"The run needs about {needed / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free."
    return Finding("disk", "ok" if free > 1.5 * needed else "failed", text)


def _filled(samples: NDArray[np.floating]) -> NDArray[np.float64]:
    finite = np.isfinite(samples)
    values = np.where(finite, samples, 0).astype(np.float64)
    return np.where(finite, values, values.sum(axis=0) / np.maximum(finite.sum(axis=0), 1))

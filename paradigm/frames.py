"""Durations in whole frames of the screen."""

from dataclasses import dataclass

from paradigm.design import Timing
from paradigm.errors import InputError


def whole_frames(seconds: float, refresh_rate: float) -> int:
    """The nearest number of frames, and at least one unless `seconds` is 0."""
    # Rounding the rate first keeps a measured 74.99 and 75.01 Hz from giving different answers.
    return max(int(seconds * round(refresh_rate) + 0.5), int(seconds > 0))


@dataclass(frozen=True)
class FlashFrames:
    """How many frames a flash is lit for, and how many lie between two onsets."""

    lit: int
    soa: int

    @classmethod
    def at(cls, timing: Timing, refresh_rate: float) -> "FlashFrames":
        frames = cls(whole_frames(timing.duration, refresh_rate), whole_frames(timing.soa, refresh_rate))
        if frames.lit >= frames.soa:
            raise InputError(
                f"At {refresh_rate:.0f} Hz, timing.duration = {timing.duration} leaves no dark frame within "
                f"timing.soa = {timing.soa}, so flashes would run together. Shorten the duration."
            )
        return frames

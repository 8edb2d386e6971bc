"""The messages that mark what the participant is shown: one JSON object for each LSL sample."""

import json
from dataclasses import dataclass, field
from typing import Any

TRIAL = "trial"  # a trial begins: task_block, and target if one is cued
FLASH = "flash"  # flash, group, cells, duration
CUE = "cue"  # imagery: the target box lights up; duration, and how long the patch is lit
END = "end"  # the last stimulus is over: dropped, the stimuli that lost a frame
ABORT = "abort"  # the trial was broken off and does not count
PROBE = "probe"  # before the first trial, the photodiode patch alone: duration
STIMULI = (FLASH, CUE)


@dataclass(frozen=True)
class Marker:
    """One event on the screen. `time` is in seconds, on the clock of the EEG's timestamps."""

    time: float
    event: str
    trial: int
    fields: dict[str, Any] = field(default_factory=dict)


def encode(event: str, trial: int, **fields: Any) -> str:
    """The text of a marker."""
    return json.dumps({"event": event, "trial": trial, **fields}, separators=(",", ":"))


def decode(text: str, time: float) -> Marker | None:
    """The marker that `text` holds, or None if another program wrote it."""
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        return None
    if not isinstance(fields, dict) or not isinstance(fields.get("trial"), int):
        return None
    if fields.get("event") not in (TRIAL, *STIMULI, END, ABORT, PROBE):
        return None
    return Marker(time, fields.pop("event"), fields.pop("trial"), fields)

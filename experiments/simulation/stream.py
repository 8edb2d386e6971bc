"""The simulated participant as a process: it follows the markers, and streams EEG over LSL."""

import threading
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pylsl

from experiments import markers
from experiments.children import Parent, serve
from experiments.lsl.inlets import TextInlet
from experiments.lsl.outlets import MARKERS, SIMULATED, signal_outlet, source_id
from experiments.protocol import parse_protocol
from experiments.simulation.offline import participant_for
from experiments.simulation.participant import Participant
from paradigm.errors import InputError

_DELAY = 0.08  # seconds behind the clock, so that each marker is in before its samples are drawn
_TICK = 0.02


class MarkerFollower:
    """Follows the display of one run or, with no id, of whichever run is there."""

    def __init__(self, run: str | None) -> None:
        self._wanted = ("source_id", source_id(MARKERS, run)) if run else ("name", MARKERS)
        self._resolver: pylsl.ContinuousResolver | None = None
        self._inlets: dict[str, TextInlet | None] = {}

    @property
    def following(self) -> bool:
        return any(inlet and not inlet.lost for inlet in self._inlets.values())

    def _visible(self) -> list[pylsl.StreamInfo]:
        if self.following:
            self._resolver = None  # it would hold many of the ports that other streams need
            return []
        self._resolver = self._resolver or pylsl.ContinuousResolver(*self._wanted, forget_after=1.0)
        return self._resolver.results()

    def pull(self) -> list[markers.Marker]:
        for info in self._visible():
            if info.uid() not in self._inlets:
                try:
                    self._inlets[info.uid()] = TextInlet(info)
                except InputError:  # it closed between being seen and being opened
                    self._inlets[info.uid()] = None
        pulled = [message for inlet in self._inlets.values() if inlet for message in inlet.pull()]
        return [marker for text, time in pulled if (marker := markers.decode(text, time))]


def stream_participant(
    participant: Participant, run: str | None, stop: threading.Event, report: Callable[[str], None]
) -> None:
    """Stream until `stop` is set. Reports "streaming", then "following" once the markers are found."""
    outlet, follower = signal_outlet(SIMULATED, run or "standalone", participant.montage), MarkerFollower(run)
    rate, zero, was_following = participant.montage.rate, pylsl.local_clock(), False
    report("streaming")
    while not stop.wait(_TICK):
        due = int((pylsl.local_clock() - _DELAY - zero) * rate) - participant.sample
        for marker in follower.pull():
            participant.see(replace(marker, time=marker.time - zero))
        if follower.following and not was_following:
            was_following = True
            report("following")
        if due > 0:
            stamps = zero + (participant.sample + np.arange(due)) / rate
            outlet.push_chunk(participant.draw(due), stamps.tolist())


def main(parent: Parent) -> None:
    participant = participant_for(parse_protocol(parent.settings["protocol"], "The protocol"))
    stream_participant(participant, parent.settings["run"], parent.gone, parent.send)


if __name__ == "__main__":
    serve(main)

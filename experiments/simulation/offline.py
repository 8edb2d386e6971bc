"""A simulated participant's recording, made at once and with no screen or network."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from experiments import markers
from experiments.display.scenes import PATCH
from experiments.engine.task import Message
from experiments.markers import Marker
from experiments.protocol import ImageryProtocol, Protocol, SpellerProtocol
from experiments.recordings.event_rows import rows_from_markers
from experiments.recordings.shapes import Continuous
from experiments.simulation.erp import Reader
from experiments.simulation.imagery import Imaginer
from experiments.simulation.participant import Participant


def participant_for(protocol: Protocol) -> Participant:
    if isinstance(protocol, SpellerProtocol):
        return Reader(protocol.simulation, protocol.layout)
    return Imaginer(protocol.simulation, protocol.task.classes)


def simulate_recording(protocol: Protocol, plan: Sequence[Message]) -> Continuous:
    """What would be recorded if a perfect screen showed the planned trials. Onsets are those of the light."""
    participant, rate = participant_for(protocol), protocol.simulation.rate
    shown: list[Marker] = []
    pieces = []
    for number, trial in enumerate(plan):
        start = participant.sample / rate + (1.0 if number == 0 else 0.0)
        stimuli, end = _stimuli(protocol, trial, number, start)
        for marker in [
            Marker(start, markers.TRIAL, number, trial["fields"]),
            *stimuli,
            Marker(end, markers.END, number),
        ]:
            participant.see(marker)
            shown.append(marker)
        pieces.append(participant.draw(int((end + 1.0) * rate) - participant.sample))
    samples = np.concatenate(pieces)
    onsets = np.array([marker.time for marker in shown]) + protocol.simulation.lag
    return Continuous(
        path=Path("simulation"),
        n_samples=len(samples),
        read=lambda start, stop: samples[start:stop],
        events=pd.DataFrame(rows_from_markers(shown, onsets)).assign(light_onset=lambda rows: rows["onset"]),
        simulated=True,
        **vars(participant.montage),
    )


def _stimuli(protocol: Protocol, trial: Message, number: int, start: float) -> tuple[list[Marker], float]:
    if isinstance(protocol, ImageryProtocol):
        length = protocol.task.hold + protocol.task.control
        return [Marker(start, markers.CUE, number, {"duration": length, "patch": PATCH})], start + length
    timing, flashes = protocol.timing, trial["flashes"]
    first = start + 0.5  # nothing happens in the EEG during a longer cue
    stimuli = [
        Marker(
            first + index * timing.soa,
            markers.FLASH,
            number,
            flash | {"flash": index, "duration": timing.duration},
        )
        for index, flash in enumerate(flashes)
    ]
    return stimuli, first + len(flashes) * timing.soa

"""Turning the engine's samples and flashes into trials, and trials into decisions."""

from collections import deque
from dataclasses import asdict

import numpy as np
from numpy.typing import NDArray

from decoders.erp.base import Vector
from decoders.erp.trial import Trial
from experiments.engine.task import Message, Task
from experiments.protocol import SpellerProtocol
from experiments.recordings.shapes import Montage
from experiments.results import TrialResult
from experiments.speller.decoding import Decoding
from experiments.speller.epochs import EpochCutter
from paradigm.flash_table import lit_matrix


def eeg_channels(protocol: SpellerProtocol, montage: Montage) -> list[int]:
    photodiode = None if protocol.stream.photodiode_stream else protocol.stream.photodiode
    return montage.decoded(protocol.features, photodiode)


class TrialCollector(Task):
    """Gathers each trial's features. The cued symbol is dropped here, on the way in."""

    def __init__(self, protocol: SpellerProtocol, montage: Montage) -> None:
        super().__init__()
        chosen = eeg_channels(protocol, montage)
        self.channels = tuple(montage.channels[index] for index in chosen)
        self.cutter = EpochCutter(protocol.features, montage.rate, chosen)
        self.tail = max(protocol.features.span[1], 0.0)
        self.trials: list[Trial] = []
        self._layout = protocol.layout
        self._waiting: deque[tuple[int | None, Message]] = deque()
        self._features: list[Vector] = []
        self._lit: list[NDArray[np.bool_]] = []
        self._groups: list[int] = []

    def add_samples(self, samples: NDArray[np.float32], after_gap: bool) -> None:
        self.cutter.add(samples, after_gap)
        self._cut_ready()

    def begin(self, trial: int, fields: Message) -> None:
        self._waiting.clear()
        self._features, self._lit, self._groups = [], [], []

    def stimulus(self, sample: int | None, fields: Message) -> None:
        self._waiting.append((sample, fields))
        self._cut_ready()

    def end(self) -> None:
        self._cut_ready(everything=True)
        self.finished(self.so_far())

    def results(self) -> list[TrialResult]:
        return []

    def so_far(self) -> Trial:
        return Trial(np.array(self._features), np.array(self._lit), np.array(self._groups))

    def grew(self) -> None:
        """One more flash's features are in."""

    def finished(self, trial: Trial) -> None:
        self.trials.append(trial)

    def _cut_ready(self, everything: bool = False) -> None:
        while self._waiting and (everything or self.cutter.is_whole(self._waiting[0][0])):
            sample, fields = self._waiting.popleft()
            self._features.append(self.cutter.cut(sample))
            self._lit.append(lit_matrix([fields["cells"]], self._layout)[0, self._layout.symbols])
            self._groups.append(fields["group"])
            self.grew()


class SpellerTask(TrialCollector):
    """Decides each trial from its flashes up to the one at which the decoder was sure.

    The display has shown a few more by then. Leaving them out lets a replay stop at the same flash.
    """

    def __init__(self, protocol: SpellerProtocol, montage: Montage) -> None:
        super().__init__(protocol, montage)
        self.decoding = Decoding(protocol, self.channels, self.cutter.times)
        self._stops = protocol.decoder.stop is not None
        self._number = self._block = 0
        self._enough: Trial | None = None

    def begin(self, trial: int, fields: Message) -> None:
        super().begin(trial, fields)
        self._number, self._block, self._enough = trial, fields.get("task_block") or 0, None
        self.decoding.begin(self._block)

    def grew(self) -> None:
        if self._stops and self._enough is None and self.decoding.is_sure(so_far := self.so_far()):
            self._enough = so_far
            self.publish({"event": "stop", "trial": self._number})

    def finished(self, trial: Trial) -> None:
        result = asdict(self.decoding.decide(self._number, self._block, self._enough or trial))
        in_block = [other for other in self.decoding.results if other.block == self._block]
        texts = {choice: [getattr(other, choice) for other in in_block] for choice in ("online", "posthoc")}
        del result["target"], result["posthoc"]
        self.publish({"event": "decision", **result, "typed": texts["online"], "revised": texts["posthoc"]})

    def results(self) -> list[TrialResult]:
        return list(self.decoding.results)

"""What the engine drives: the speller's and imagery's decoding both have this shape."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from experiments.results import TrialResult

Message = dict[str, Any]
Publish = Callable[[Message], None]


class Task(ABC):
    """Gets every sample, then each trial's stimuli in order, then its end once its EEG is whole."""

    tail: float  # seconds of EEG that are needed after a stimulus

    def __init__(self) -> None:
        self.publish: Publish = lambda message: None

    @abstractmethod
    def add_samples(self, samples: NDArray[np.float32], after_gap: bool) -> None: ...

    @abstractmethod
    def begin(self, trial: int, fields: Message) -> None:
        """A trial starts. One that began and did not end is forgotten."""

    @abstractmethod
    def stimulus(self, sample: int | None, fields: Message) -> None:
        """`sample` is None for a stimulus whose time is unknown."""

    @abstractmethod
    def end(self) -> None: ...

    @abstractmethod
    def results(self) -> list[TrialResult]: ...

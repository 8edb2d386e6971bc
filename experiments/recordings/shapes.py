"""The two shapes in which a recording reaches the rest of the program."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


@dataclass(frozen=True)
class Continuous:
    """A continuous recording, which is read in pieces."""

    path: Path
    rate: float
    channels: tuple[str, ...]  # all of them, each name once
    auxiliary: tuple[str, ...]  # those that are known not to be EEG: triggers, photodiode, EOG
    n_samples: int
    read: Callable[[int, int], NDArray[np.float32]]  # (start, stop) -> (samples, channels) in microvolts
    gaps: tuple[int, ...] = ()  # samples that do not follow on from the one before
    events: pd.DataFrame | None = None  # one row a stimulus; `onset` times `rate` is its sample
    protocol: dict[str, Any] | None = None  # protocol tables that came with the recording


@dataclass(frozen=True)
class Epoched:
    """A recording that comes cut into epochs, one for each stimulus."""

    path: Path
    rate: float
    channels: tuple[str, ...]
    auxiliary: tuple[str, ...]
    times: NDArray[np.float64]  # seconds from the stimulus
    data: NDArray[np.floating]  # (epochs, channels, times) in microvolts
    classes: tuple[str, ...]  # each epoch's event name
    events: pd.DataFrame | None = None  # one row an epoch
    protocol: dict[str, Any] | None = None


Recording = Continuous | Epoched

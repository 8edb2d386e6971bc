"""A task on a thread of its own, so that a slow decoder never holds up the recording."""

import logging
import queue
import threading
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from experiments.engine.task import Message, Task
from experiments.results import TrialResult

log = logging.getLogger(__name__)


class BackgroundTask(Task):
    """Calls reach `task` in the order in which they were made. What it publishes lands in `outbox`."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self._task, self.tail = task, task.tail
        self._calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self.outbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._asked = self._done = 0
        task.publish = self.outbox.put
        threading.Thread(target=self._work, daemon=True).start()

    @property
    def is_idle(self) -> bool:
        return self._done == self._asked

    def close(self) -> None:
        self._calls.put(None)

    def _ask(self, call: Callable[[], None]) -> None:
        self._asked += 1
        self._calls.put(call)

    def _work(self) -> None:
        while (call := self._calls.get()) is not None:
            try:
                call()
            except Exception as error:  # the recording is worth more than any one decision
                log.warning("Decoding failed, and the recording goes on: %r", error)
            self._done += 1

    def add_samples(self, samples: NDArray[np.float32], after_gap: bool) -> None:
        self._ask(partial(self._task.add_samples, samples, after_gap))

    def begin(self, trial: int, fields: Message) -> None:
        self._ask(partial(self._task.begin, trial, fields))

    def stimulus(self, sample: int | None, fields: Message) -> None:
        self._ask(partial(self._task.stimulus, sample, fields))

    def end(self) -> None:
        self._ask(self._task.end)

    def results(self) -> list[TrialResult]:
        return self._task.results()

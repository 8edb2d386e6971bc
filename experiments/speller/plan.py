"""The trials of a spelling run."""

from itertools import cycle

from experiments.engine.task import Message
from experiments.protocol import SpellerProtocol
from paradigm import limits
from paradigm.flash_table import FlashTable

MOST_SOLVED = 100  # a run that solves its own sequences goes through them again after this many


def block_targets(protocol: SpellerProtocol) -> list[int | None]:
    """The cued cell of each trial of one block; None in free spelling."""
    task = protocol.task
    limits.require_at_most(len(task.text), limits.TRIALS, "characters", "The text")
    targets: list[int | None] = [*protocol.layout.cells_for(task.text)] if task.text else [None] * task.trials
    limits.require_at_most(len(targets) * task.blocks, limits.TRIALS, "trials", "The task")
    return targets


def plan_spelling_trials(protocol: SpellerProtocol, sequences: FlashTable) -> list[Message]:
    """What the display is told of each trial. The sequences are used in turn, and again if they run out."""
    flashes = cycle(
        [
            {"group": group, "cells": cells}
            for group, cells in zip(trial.group.tolist(), trial.cells, strict=True)
        ]
        for trial in sequences.trials()
    )
    targets = block_targets(protocol)
    return [
        {"fields": {"task_block": block, "target": target}, "flashes": next(flashes)}
        for block in range(protocol.task.blocks)
        for target in targets
    ]

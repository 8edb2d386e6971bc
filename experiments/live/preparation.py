"""What a run settles before its window opens: its inputs, its trials, and its decoder's state."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from decoders.erp.base import ErpDecoder
from decoders.erp.speller import require_two_ratios
from decoders.language.model import LanguageModel
from decoders.prior import Prior
from decoders.registry import decoder_class
from experiments.display.artwork import require_glyphs
from experiments.engine.file_source import play_file
from experiments.engine.task import Message, Task
from experiments.imagery.plan import plan_cursor_trials
from experiments.live.folder import SEQUENCES
from experiments.progress import ProgressBar
from experiments.protocol import Protocol, SpellerProtocol, require_speller
from experiments.quiet import quietly
from experiments.recordings import run_folder as names
from experiments.recordings.run_folder import RunFolder
from experiments.recordings.shapes import Montage
from experiments.replaying import new_task, stored_markers
from experiments.speller.plan import MOST_SOLVED, block_targets, plan_spelling_trials
from experiments.speller.task import SpellerTask, spelled_in_block
from paradigm.flash_table import FlashTable, read_flash_table
from paradigm.sequence_files import write_sequences
from paradigm.validation.summary import validate

log = logging.getLogger(__name__)


def check_inputs(
    protocol: Protocol, sequences: str | Path | None, *, decoding: bool = True
) -> FlashTable | None:
    """Refuse what would fail later, before any process starts. Returns the sequences, if any are named."""
    if decoding and protocol.decoder.prior:
        Prior.load(protocol.decoder.prior)
    if not isinstance(protocol, SpellerProtocol) and sequences is None:
        return None
    protocol = require_speller(protocol, "take from --sequences")
    block_targets(protocol)
    require_glyphs(protocol.layout.labels, protocol.display.font)
    table, ratios = None, [group.ratio for group in protocol.groups]
    if sequences is not None:
        table = read_flash_table(sequences)
        verdict = validate(table, protocol)
        table, ratios = replace(table, onset=None, target=None, block=None), verdict.ratios
        if not verdict.ok:
            log.warning(
                "%s breaks the protocol's rules %d times. See flashplan validate.",
                sequences,
                len(verdict.violations),
            )
    if decoding:
        require_two_ratios(
            decoder_class(protocol.decoder.name, ErpDecoder), protocol.decoder.name, np.array(ratios)
        )
        if protocol.decoder.language:
            LanguageModel.load(protocol.decoder.language, protocol.layout.symbol_labels)
    return table


def plan_trials(folder: RunFolder, protocol: Protocol, progress: ProgressBar) -> list[Message]:
    """All sequences are solved now, so that no trial ever waits for the solver."""
    seed = protocol.task.seed or 0
    if not isinstance(protocol, SpellerProtocol):
        return plan_cursor_trials(protocol, seed)
    if not (folder.path / SEQUENCES).exists():
        from paradigm.solver.generate import generate

        trials = min(len(block_targets(protocol)), MOST_SOLVED)
        with progress("Solving sequences", trials) as advance:
            write_sequences(
                folder.path / SEQUENCES,
                generate(protocol, trials, seed, progress=advance),
                protocol.bare(),
                seed,
            )
    return plan_spelling_trials(protocol, read_flash_table(folder.path / SEQUENCES))


def prepared_task(folder: RunFolder, protocol: Protocol, montage: Montage) -> Task:
    """A task that has been through everything recorded so far, and so is as it was when the run broke off."""
    task = new_task(protocol, montage)
    if (folder.path / names.HEADER).exists() and (folder.path / names.SAMPLES).stat().st_size >= 4 * len(
        montage.channels
    ):
        with quietly():
            if folder.journal("trial"):
                recording = folder.recording()
                play_file(recording, stored_markers(recording, protocol)[0], task)
            else:
                play_file(folder.signal(), [], task)  # the task counts samples from the start of the file
    return task


def decided_so_far(task: Task) -> Callable[[int], Message]:
    return lambda block: spelled_in_block(task.results(), block) if isinstance(task, SpellerTask) else {}

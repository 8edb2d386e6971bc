"""Scoring a decoder trial by trial, for reports and studies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from decoders.erp.scoring import auc, labelled_flashes
from decoders.prior import Prior
from experiments.protocol import SpellerProtocol
from experiments.results import Result, TrialResult
from experiments.speller.stored import StoredTrials

_MOST_TRIALS_SCORED = 63  # for each point of the curve, which keeps its cost linear in the trials


@dataclass(frozen=True)
class Evaluation:
    result: Result
    areas: list[float]  # after each trial, the AUC over the flashes up to it; NaN if it cannot be had


def evaluate(stored: StoredTrials, protocol: SpellerProtocol, prior: Prior | None = None) -> Evaluation:
    decoding, areas = stored.decoding(protocol, prior), []
    for done, (number, block, trial) in enumerate(stored.numbered(), 1):
        decoding.replay(number, block, trial)
        recent = slice(max(done - _MOST_TRIALS_SCORED, 0), done)
        areas.append(np.nan)
        if max(stored.targets[recent]) >= 0:
            features, is_target = labelled_flashes(stored.trials[recent], stored.targets[recent])
            scores = decoding.speller.flash_scores(features)
            if scores is not None and 0 < is_target.sum() < len(is_target):
                areas[-1] = float(auc(scores, is_target))
    numbers, symbols = [result.trial for result in decoding.results], protocol.layout.symbols
    cued = {
        number: symbols[target] for number, target in zip(numbers, stored.targets, strict=True) if target >= 0
    }
    return Evaluation(Result.scored(decoding.results, cued), areas)


def correct_a_minute(trials: Sequence[TrialResult], protocol: SpellerProtocol) -> float:
    """Symbols that were right online, at the protocol's own pace."""
    timing = protocol.timing
    seconds = sum(timing.cue + (trial.flashes or 0) * timing.soa + timing.feedback for trial in trials)
    return 60 * sum(trial.online == trial.target for trial in trials) / seconds

"""Forward-backward over the text that a run of selections types."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from decoders.language.model import LanguageModel

_ERASABLE = 5  # backspaces in a row after which the context is still exact
_NEGLIGIBLE = 1e-8
_MOST_STEPS = 1500


def read_symbols(
    model: LanguageModel, evidence: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Combine (trials, symbols) log-likelihoods with the language.

    Returns each trial's posterior given all trials, and what was expected of each trial from the
    ones before it, with one more row for the next. A state is the end of the typed text, packed as
    digits; backspace drops the last digit, so the context becomes what it was before the mistake.
    """
    base = model.symbols + 1
    depth = model.order - 1 + (_ERASABLE if model.backspace is not None and model.order > 1 else 0)
    states, forward = np.zeros(1, dtype=np.int64), np.ones(1)
    expected, steps = [], []
    for likelihood in softmax(evidence, axis=1):
        following = _following(model, states)
        expected.append(forward @ following)
        gain = following * likelihood
        mass = (forward[:, None] * gain).ravel()
        kept = np.flatnonzero(mass >= _NEGLIGIBLE * mass.max())
        if len(kept) > _MOST_STEPS:
            kept = kept[np.argpartition(-mass[kept], _MOST_STEPS)[:_MOST_STEPS]]
        source, symbol = np.divmod(kept, model.symbols)
        typed = (states[source] * base + symbol + 1) % base**depth
        if model.backspace is not None:
            typed = np.where(symbol == model.backspace, states[source] // base, typed)
        states, goal = np.unique(typed, return_inverse=True)
        steps.append((forward, source, symbol, goal, gain.ravel()[kept]))
        forward = np.bincount(goal, mass[kept]) / mass[kept].sum()
    expected.append(forward @ _following(model, states))

    posterior, backward = np.zeros_like(evidence), np.ones(len(states))
    for trial, (forward, source, symbol, goal, gain) in reversed(list(enumerate(steps))):
        onward = gain * backward[goal]
        posterior[trial] = np.bincount(symbol, forward[source] * onward, model.symbols)
        backward = np.bincount(source, onward, len(forward)) / onward.sum()
    return posterior / posterior.sum(axis=1, keepdims=True), np.array(expected)


def _following(model: LanguageModel, states: NDArray[np.int64]) -> NDArray[np.float64]:
    base = model.symbols + 1
    contexts, which = np.unique(states % base**2, return_inverse=True)
    return np.array([model.after(context // base - 1, context % base - 1) for context in contexts.tolist()])[
        which
    ]

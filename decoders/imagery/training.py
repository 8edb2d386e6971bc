"""Training any imagery decoder, after the checks that all of them need."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from decoders.imagery.base import ImageryDecoder, Session
from decoders.prior import Prior
from decoders.registry import decoder_class
from decoders.settings import ImageryFeatures
from paradigm.errors import InputError

log = logging.getLogger(__name__)

LEAST_TRIALS = 5  # of each class in a session


def train_imagery(
    name: str, sessions: Sequence[Session], channels: Sequence[str], features: ImageryFeatures
) -> Prior:
    """All `sessions` have the same `channels`, in the same order."""
    decoder = decoder_class(name, ImageryDecoder)
    if len(sessions) < decoder.least_sessions:
        raise InputError(
            f"'{name}' needs at least {decoder.least_sessions} earlier sessions of the person, and got "
            f"{len(sessions)}. Record more, or use --decoder csp for a first session."
        )
    arrays = decoder.train([_usable(session, number) for number, session in enumerate(sessions, 1)], features)
    defaults = {"band": np.array(features.band), "interval": np.array(features.interval)}
    return Prior(name, tuple(channels), defaults | arrays)


def _usable(session: Session, number: int) -> Session:
    finite = np.isfinite(session.epochs).all(axis=2)
    dead = finite.mean(axis=0) < 0.5
    whole = finite[:, ~dead].all(axis=1)
    fewest = min(int(np.sum(session.labels[whole] == label)) for label in (-1, 1))
    if fewest < LEAST_TRIALS:
        found = "one class only" if fewest == 0 else f"only {fewest} usable trials of one class"
        raise InputError(
            f"Session {number} has {found}. Training needs {LEAST_TRIALS} or more of both classes."
        )
    if finite.all():
        return session
    log.warning(
        "Session %d: left out %d trials and %d channels with missing samples.",
        number,
        (~whole).sum(),
        dead.sum(),
    )
    epochs = np.where(dead[:, None], 0, session.epochs[whole])
    return replace(session, epochs=epochs, labels=session.labels[whole], _covariances={})

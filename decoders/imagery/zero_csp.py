"""Zero-training CSP (Krauledat et al. 2008): filters from a person's earlier sessions."""

from collections.abc import Sequence

import numpy as np

from decoders.imagery.base import Session
from decoders.imagery.csp import Csp, classifier
from decoders.imagery.spatial import csp_filters, gamma_index, prototypes
from decoders.prior import Arrays
from decoders.settings import ImageryFeatures

PER_CLASS = 3
PROTOTYPES = 6


class ZeroCsp(Csp):
    """Six filters that recur from session to session, and six from all sessions pooled."""

    least_sessions = 2

    @classmethod
    def train(cls, sessions: Sequence[Session], features: ImageryFeatures) -> Arrays:
        each = [
            (session.covariances(features.band, features.interval), session.labels) for session in sessions
        ]
        historic = np.vstack([csp_filters(covariances, labels, PER_CLASS) for covariances, labels in each])
        picked = prototypes(historic, PROTOTYPES)
        covariances, labels = (np.concatenate(parts) for parts in zip(*each, strict=True))
        filters = np.vstack([historic[picked], csp_filters(covariances, labels, PER_CLASS)])
        return classifier(filters, covariances, labels) | {"gamma": gamma_index(historic)[picked]}

"""LLP's and EM's class means, mixed by their variances (Verhoeven et al. 2017)."""

import numpy as np
from scipy.special import softmax

from decoders.erp.base import Setup, Vector
from decoders.erp.covariance import whitening
from decoders.erp.llp import Llp
from decoders.erp.trial import Trial

_EM_STEPS = 5


def mixing_coefficient(em: Vector, llp: Vector, em_variance: float, llp_variance: float) -> float:
    """The share of LLP's mean that gives the least expected squared error."""
    apart = max(float(np.sum((em - llp) ** 2)), 1e-12)
    return float(np.clip(((em_variance - llp_variance) / apart + 1) / 2, 0, 1))


class Mix(Llp):
    """LLP is noisy but unbiased, while EM is precise but can settle on a wrong answer."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._targets = 0.0
        self.gammas = (1.0, 1.0)  # LLP's share in the target and the non-target mean

    def learn(self, trial: Trial) -> None:
        self._targets = self.sums.decay * self._targets + trial.lit.mean(axis=1).sum()
        super().learn(trial)

    def fit(self, means: Vector, variances: Vector) -> None:
        whitener = whitening(self.covariance())
        llp = means @ whitener.T
        difference = self._em_difference(whitener, (llp[0] - llp[1]) / variances.sum())
        share = self._targets / self.sums.flashes
        em = np.outer([1 - share, -share], difference)  # the features' overall mean is zero
        sizes, features = self.sums.flashes * np.array([share, 1 - share]), len(whitener)
        target, other = (
            mixing_coefficient(em[c], llp[c], features / sizes[c], features * variances[c]) for c in (0, 1)
        )
        self.gammas = target, other
        mixed = em + np.array(self.gammas)[:, None] * (llp - em)
        self.point_along(whitener.T @ (mixed[0] - mixed[1]))

    def _em_difference(self, whitener: Vector, llp_vote: Vector) -> Vector:
        """EM's whitened target minus non-target mean. `llp_vote` is LLP's, times its precision.

        The paper starts from the last weights, which lets an early mistake confirm itself for many
        trials. Here EM starts from LLP, and labels each trial by what the other trials say.
        """
        sums = self.sums
        e = sums.by_symbol @ whitener.T
        votes = np.zeros((sums.trials, len(whitener)))
        for _ in range(_EM_STEPS + 1):
            others = votes.sum(axis=0) - votes + llp_vote
            others /= np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1e-12)
            beliefs = softmax(np.einsum("tsd,td->ts", e, others) - sums.lengths / 2 + self.log_prior, axis=1)
            votes = np.einsum("ts,tsd->td", beliefs * sums.memory[:, None], e)
        return votes.sum(axis=0) / max(sums.expected(beliefs)[1], 1e-9)

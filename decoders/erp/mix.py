"""LLP's and EM's class means, mixed by their variances (Verhoeven et al. 2017)."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from decoders.erp.base import Setup, Vector
from decoders.erp.llp import Llp
from decoders.erp.trial import Trial

_EM_STEPS = 5


def mixing_coefficient(em: Vector, llp: Vector, em_variance: float, llp_variance: float) -> float:
    """The share of LLP's mean that gives the least expected squared error."""
    apart = max(float(np.sum((em - llp) ** 2)), 1e-12)
    return float(np.clip(((em_variance - llp_variance) / apart + 1) / 2, 0, 1))


class Mix(Llp):
    """LLP is noisy but unbiased, while EM is precise but can settle on a wrong answer."""

    default_covariance = "kronecker"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._targets = 0.0
        self.gammas = (1.0, 1.0)  # LLP's share in the target and the non-target mean

    def learn(self, trial: Trial) -> None:
        self._targets = self.sums.decay * self._targets + trial.lit.mean(axis=1).sum()
        super().learn(trial)

    def fit(self, means: Vector, variances: Vector) -> None:
        root = cholesky(self.covariance(), lower=True)
        whitener = solve_triangular(root, np.eye(len(root)), lower=True)
        llp = means @ whitener.T
        if not self.w.any():
            self.point_along(whitener.T @ (llp[0] - llp[1]))
        for _ in range(_EM_STEPS):
            total, length = self.sums.expected(self.beliefs())
            difference = whitener @ total / max(length, 1e-9)
            self.point_along(whitener.T @ difference)
        share = self._targets / self.sums.flashes
        em = np.outer([1 - share, -share], difference)  # the features' overall mean is zero
        sizes, features = self.sums.flashes * np.array([share, 1 - share]), len(root)
        target, other = (
            mixing_coefficient(em[c], llp[c], features / sizes[c], features * variances[c]) for c in (0, 1)
        )
        self.gammas = target, other
        mixed = em + np.array(self.gammas)[:, None] * (llp - em)
        self.point_along(whitener.T @ (mixed[0] - mixed[1]))

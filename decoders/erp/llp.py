"""Learning from label proportions (Huebner et al. 2017)."""

import numpy as np

from decoders.erp.base import Setup, Vector
from decoders.erp.covariance import solve
from decoders.erp.linear import LinearDecoder
from decoders.erp.sums import standardised
from decoders.erp.trial import Trial
from paradigm.mixture import unmixing_matrix


class GroupMeans:
    """Running sums by group. The proportions are those of the flashes really used."""

    def __init__(self, decay: float = 1.0) -> None:
        self._decay = decay
        self._totals: dict[int, Vector] = {}  # flashes, share of symbols lit, features

    def add(self, x: Vector, trial: Trial) -> None:
        for totals in self._totals.values():
            totals *= self._decay
        rows = np.column_stack([np.ones(len(x)), trial.lit.mean(axis=1), x])
        for group in np.unique(trial.groups).tolist():
            self._totals[group] = self._totals.get(group, 0) + rows[trial.groups == group].sum(axis=0)

    def class_means(self) -> tuple[Vector, Vector] | None:
        """The (target, non-target) means, and the variance of each for features of unit variance."""
        totals = np.array(list(self._totals.values()))
        sizes, means = totals[:, 0], totals[:, 1:] / totals[:, :1]
        inverse = unmixing_matrix(means[:, 0])
        return None if inverse is None else (inverse @ means[:, 1:], inverse**2 @ (1 / sizes))


class Llp(LinearDecoder):
    """w = inverse(pooled covariance) (target mean - non-target mean), with means unmixed from groups."""

    needs_two_ratios = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.groups = GroupMeans(self.sums.decay)

    def learn(self, trial: Trial) -> None:
        x = standardised(trial)
        self.sums.add(x, trial.lit)
        self.groups.add(x, trial)
        if estimate := self.groups.class_means():
            self.fit(*estimate)

    def fit(self, means: Vector, variances: Vector) -> None:
        self.point_along(solve(self.covariance(), means[0] - means[1]))

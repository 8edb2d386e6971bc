"""The order in which the groups interleave."""

import numpy as np
from numpy.typing import NDArray

from paradigm.design import Design
from paradigm.solver.problem import load

GOAL = 0.05  # autocorrelation at lags 1 to 3; a response lasts about three flashes
_SWAPS = 1500


def group_order(design: Design, rng: np.random.Generator, spread: float = 0.0) -> NDArray[np.int64]:
    """A random order that is uncorrelated with itself, as far as `min_gap` leaves room for that.

    Within `min_gap` + 1 flashes no symbol can be lit twice, so full flashes cannot all come together.
    `spread`, from 0 to 1, evens them out further, for designs that are hard to solve otherwise.
    """
    order = rng.permutation(np.repeat(np.arange(len(design.groups)), [g.length for g in design.groups]))
    if len(design.groups) == 1:
        return order
    if design.solver.order == "alternating":
        turns = np.concatenate([np.arange(group.length) for group in design.groups])
        return np.sort(order)[np.argsort(turns, kind="stable")]
    loads = np.array([load(design, group) for group in design.groups])
    window = np.ones(design.constraints.min_gap + 1 if design.constraints.is_hard("min_gap") else 1)
    room = (1 - spread) * len(design.layout.symbols) + spread * loads[order].mean() * len(window)
    centred = np.eye(len(loads)) - np.bincount(order) / len(order)
    variance = (centred[order] ** 2).sum(axis=0)

    def cost() -> float:
        member = centred[order]
        correlation = np.array([(member[lag:] * member[:-lag]).sum(axis=0) for lag in (1, 2, 3)]) / variance
        crowding = np.maximum(np.convolve(loads[order], window) - max(room, loads.max()) - 1e-9, 0)
        # Rounded, so that the last bits of a sum cannot tip a choice on another processor.
        return round(float(crowding.sum() + (np.maximum(np.abs(correlation) - GOAL, 0) ** 2).sum()), 9)

    least = cost()
    for a, b in rng.integers(len(order), size=(_SWAPS, 2)):
        if least == 0:
            break
        if order[a] != order[b]:
            order[[a, b]] = order[[b, a]]
            if (now := cost()) <= least:
                least = now
            else:
                order[[a, b]] = order[[b, a]]
    return order

"""A draft of one trial: what each flaw costs, and the annealing that lowers the sum."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from numpy.typing import NDArray

from paradigm.solver.annealing import Costs, anneal
from paradigm.solver.problem import Code, Problem, symbols_a_flash, touching_pairs
from paradigm.solver.sets import first_code

# What is unwanted, beside 1 for a breach of a hard rule. Powers of two add up without rounding.
SOFT_RULE = 1 / 4
CORNER_PAIR = 1 / 64
UNEVEN_FLASH = 1 / 8
LONG_WAIT = 1 / 16

MOVES_A_LIGHT = 3500  # for each time that a symbol is lit
MOST_MOVES = 3_000_000
_STAGES = 64
# Codes take shape over a narrow range of temperature. A short quench then settles the soft costs.
_TEMPERATURES = np.r_[np.geomspace(0.15, 0.07, _STAGES - 10), np.geomspace(0.06, 0.01, 10)].round(4)
_TOLERANCES = -np.log((np.arange(1024) + 0.5) / 1024).round(4)


@dataclass(frozen=True, eq=False)
class Draft:
    problem: Problem
    code: Code
    breaches: int
    flaws: float

    @classmethod
    def of(cls, problem: Problem, code: Code) -> "Draft":
        cost = _total(_costs(problem), code)
        return cls(problem, code, ceil(cost.real), cost.imag)

    @property
    def rank(self) -> tuple[int, float]:
        return self.breaches, self.flaws


def draft(problem: Problem, rng: np.random.Generator, effort: float) -> Draft:
    """Anneal a code for `problem`. The work is counted in moves, never in seconds, so it repeats exactly."""
    code = first_code(problem, rng)
    costs = _costs(problem)
    moves = min(MOVES_A_LIGHT * int(code.sum()), MOST_MOVES) * effort
    if costs.fixed.all():
        moves = min(moves, 500 * effort * costs.n_mates.sum())
    best = code.astype(np.int8)
    cost = anneal(
        best.copy(),
        best,
        shared_flashes(code),
        code.sum(axis=1, dtype=np.int64),
        costs,
        _total(costs, code),
        _TEMPERATURES,
        int(moves / _STAGES) + 1,
        _TOLERANCES,
        np.uint64(rng.integers(1, 2**63)),
    )
    return Draft(problem, best.astype(bool), ceil(cost.real), cost.imag)


def shared_flashes(code: Code) -> NDArray[np.int64]:
    return code.T.astype(np.int64) @ code


def blame(draft: Draft) -> NDArray[np.float64]:
    """For each symbol, its part in the draft's cost, with breaches far ahead of flaws."""
    cost = _by_symbol(_costs(draft.problem), draft.code)
    return 4000 * cost.real + cost.imag


def _costs(problem: Problem) -> Costs:
    design, constraints = problem.design, problem.design.constraints
    flashes, symbols = problem.shape

    def weight(rule: str) -> complex:
        return 1 if constraints.is_hard(rule) else SOFT_RULE * 1j

    sides, corners = touching_pairs(design.layout)
    priced = [(pair, weight("neighbours")) for pair in sides if constraints.neighbours != "none"]
    if constraints.neighbours != "none":
        corner = weight("neighbours") if constraints.neighbours == "all" else CORNER_PAIR * 1j
        priced += [(pair, corner) for pair in corners]
    near, near_cost = np.full((symbols, 8), -1, dtype=np.int64), np.zeros((symbols, 8), dtype=complex)
    for (a, b), price in priced:
        for one, other in ((a, b), (b, a)):
            slot = np.argmin(near[one])
            near[one, slot], near_cost[one, slot] = other, price

    between = np.arange(flashes + 1)
    usual = max(round(1.6 * flashes / design.targets), constraints.min_gap + 1)
    waiting = LONG_WAIT * 1j * np.maximum(between - usual, 0) * (design.groups[0].sets is None)

    # One move changes many pairs' shared flashes; at the full price the code would freeze too early.
    crowding = 1 / 2 if constraints.is_hard("min_distance") else SOFT_RULE * 1j

    least, most = symbols_a_flash(design)
    count, loads = np.arange(symbols + 1), problem.loads[:, None]
    uneven = np.maximum(np.floor(loads) - count, 0) + np.maximum(count - np.ceil(loads), 0)
    outside = np.maximum(least - count, 0) + np.maximum(count - most, 0)

    mates = np.zeros((flashes, max(group.flashes for group in design.groups)), dtype=np.int64)
    for group, block in problem.blocks:
        mates[block, : group.flashes] = block
    return Costs(
        near=near,
        near_cost=near_cost,
        gap=waiting + weight("min_gap") * np.maximum(constraints.min_gap - between, 0),
        edge=waiting,
        shared=(crowding * np.maximum(between - problem.most_shared, 0)).astype(complex),
        fullness=weight("lit") * outside + UNEVEN_FLASH * 1j * uneven,
        mates=mates,
        n_mates=np.array([group.flashes for group in design.groups], dtype=np.int64)[problem.order],
        fixed=np.array([group.sets is not None for group in design.groups])[problem.order],
    )


def _by_symbol(costs: Costs, code: Code) -> NDArray[np.complex128]:
    shared = shared_flashes(code)
    pairs = costs.shared[shared]
    beside = costs.near_cost * np.take_along_axis(shared, costs.near, axis=1)
    cost = (pairs.sum(axis=1) - pairs.diagonal() + beside.sum(axis=1)) / 2
    for symbol, column in enumerate(code.T):
        lit = np.flatnonzero(column)
        cost[symbol] += (
            costs.gap[np.diff(lit) - 1].sum() + costs.edge[[lit[0], len(code) - 1 - lit[-1]]].sum()
        )
    return cost


def _total(costs: Costs, code: Code) -> complex:
    return complex(
        _by_symbol(costs, code).sum() + costs.fullness[np.arange(len(code)), code.sum(axis=1)].sum()
    )

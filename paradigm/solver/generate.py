"""A whole file of trials."""

import logging
from collections.abc import Callable

import numpy as np
from joblib import Parallel, delayed

from paradigm import limits
from paradigm.design import Design
from paradigm.errors import InputError
from paradigm.flash_table import FlashTable
from paradigm.solver import explain
from paradigm.solver.draft import Draft
from paradigm.solver.model import TrialModel
from paradigm.solver.order import group_order
from paradigm.solver.problem import Problem
from paradigm.solver.rules import counting_conflict, with_rules
from paradigm.solver.sets import first_code, require_consistent_sets
from paradigm.solver.trial import reachable_distance, solve_at, with_blanks

log = logging.getLogger(__name__)

_SPREADS = (0.0, 0.5, 1.0)
_TRIES_FOR_A_NEW_TRIAL = 20
_Solved = tuple[tuple[int, ...], tuple[tuple[int, ...], ...]]  # each flash's group, and its cells


def generate(
    design: Design, trials: int, seed: int, *, jobs: int = -1, progress: Callable[[], None] | None = None
) -> FlashTable:
    """Solve `trials` different trials on `jobs` cores (-1 for all), calling `progress` after each.

    The result depends on the design and seed alone, and a longer file begins with the shorter one.
    Raises ImpossibleDesign or NoSequenceFound, each with the nearest change that works.
    """
    if trials < 1 or seed < 0:
        raise InputError("The number of trials must be at least 1, and the seed at least 0.")
    limits.require_at_most(trials, limits.TRIALS, "trials", "The request")
    limits.require_at_most(trials * design.flashes, limits.TABLE_ROWS, "flashes", "The request")
    rng = np.random.default_rng([seed, 0])
    known, spread = _first_solution(design, rng)
    distance = reachable_distance(known, rng, spread)

    def solve(number: int, attempt: int = 0) -> _Solved:
        rng = np.random.default_rng([seed, 1, number, attempt])
        solved = _solve_trial(known, distance, rng, spread)
        return tuple(solved.problem.order.tolist()), tuple(with_blanks(solved, rng))

    found: list[_Solved] = []
    seen: set[_Solved] = set()
    exhausted = False
    # Threads suffice: the annealing and CP-SAT both release the interpreter's lock.
    with Parallel(n_jobs=jobs, prefer="threads", return_as="generator") as parallel:
        for number, trial in enumerate(parallel(delayed(solve)(number) for number in range(trials))):
            for attempt in range(1, 0 if exhausted else _TRIES_FOR_A_NEW_TRIAL):
                trial = solve(number, attempt) if trial in seen else trial
            if trial in seen and not exhausted:
                exhausted = True
                log.warning("The design has so few different trials that they repeat from trial %d.", number)
            seen.add(trial)
            found.append(trial)
            if progress:
                progress()
    return _as_table(found)


def random_sequences(design: Design, trials: int, seed: int) -> FlashTable:
    """Trials with exact ratios and even flashes that heed no other rule: the baseline for comparisons."""
    require_consistent_sets(design)
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(len(design.groups)), [group.length for group in design.groups])
    found = []
    for _ in range(trials):
        problem = Problem(design, rng.permutation(groups), 0)
        cells = with_blanks(Draft.of(problem, first_code(problem, rng)), rng)
        found.append((tuple(problem.order.tolist()), tuple(cells)))
    return _as_table(found)


def _as_table(found: list[_Solved]) -> FlashTable:
    return FlashTable(
        trial=np.repeat(np.arange(len(found)), len(found[0][0])),
        group=np.concatenate([order for order, _ in found]),
        cells=tuple(flash for _, cells in found for flash in cells),
    )


def _first_solution(design: Design, rng: np.random.Generator) -> tuple[Draft, float]:
    """Any trial that keeps the hard rules, and how far its groups had to be evened out for that."""
    require_consistent_sets(design)
    if conflict := counting_conflict(design):
        raise explain.impossible(design, conflict)
    distance = design.constraints.min_distance
    if known := solve_at(design, distance, rng, 0.0, (0.2, 1)):
        return known, 0.0
    if conflict := explain.solver_conflict(design):
        raise explain.impossible(design, conflict)
    for spread in _SPREADS if len(design.groups) > 1 else _SPREADS[:1]:
        if known := solve_at(design, distance, rng, spread, (1, 1, 1)):
            return known, spread
    if known := _solve_whole(design, rng):
        return known, 1.0
    raise explain.not_found(design)


def _solve_whole(design: Design, rng: np.random.Generator) -> Draft | None:
    """Small, tight designs have too few solutions for annealing to come upon, and suit CP-SAT."""
    problem = Problem(design, group_order(design, rng, 1.0), design.constraints.min_distance)
    if problem.shape[0] * problem.shape[1] ** 2 > 2 * explain.LARGEST_MODEL * design.solver.effort:
        return None
    model = with_rules(TrialModel(problem, first_code(problem, rng)))
    code = model.solve(2 * design.solver.effort, seed=int(rng.integers(2**31)))
    return None if code is None else Draft.of(problem, code)


def _solve_trial(known: Draft, distance: int, rng: np.random.Generator, spread: float) -> Draft:
    design = known.problem.design
    required = design.constraints.min_distance
    for goal in dict.fromkeys((distance, max(distance - 2, required), required)):
        if solved := solve_at(design, goal, rng, spread):
            return solved
    return _solve_whole(design, rng) or known

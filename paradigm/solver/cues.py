"""The order of cued classes in a motor imagery run."""

import numpy as np
from ortools.sat.python import cp_model

from paradigm.errors import InputError


def cue_order(parts: list[int], longest_run: int, rng: np.random.Generator) -> list[int]:
    """Classes 0 and 1, balanced within each of `parts` trials, never more than `longest_run` in a row.

    It is the valid order that best follows a random one, so that a participant cannot foresee it.
    """
    if longest_run < 1 or any(part % 2 for part in parts):
        raise InputError("Cues need an even number of trials, and a longest run of at least 1.")
    model = cp_model.CpModel()
    cues = [model.new_bool_var("") for _ in range(sum(parts))]
    for end, part in zip(np.cumsum(parts), parts, strict=True):
        model.add(sum(cues[end - part : end]) == part // 2)
    for start in range(len(cues) - longest_run):
        model.add_linear_constraint(sum(cues[start : start + longest_run + 1]), 1, longest_run)
    model.maximize(cp_model.LinearExpr.weighted_sum(cues, rng.integers(-1000, 1000, len(cues)).tolist()))
    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1
    solver.parameters.max_deterministic_time = 5
    solver.parameters.linearization_level = 2
    solver.parameters.catch_sigint_signal = False
    if solver.solve(model) not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        raise InputError(f"No order of {len(cues)} cues was found in the time allowed. Use shorter runs.")
    return [solver.value(cue) for cue in cues]

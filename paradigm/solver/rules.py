"""The rules of a design. Each can show by counting that it cannot be met, and adds itself to a model."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations
from math import ceil, comb, log2

import numpy as np

from paradigm.design import Design
from paradigm.solver.model import TrialModel, total
from paradigm.solver.problem import forbidden_cliques, load, squares, symbols_a_flash, touching_pairs
from paradigm.solver.sets import block_contents


@dataclass(frozen=True)
class Conflict:
    """A proof that the protocol's `keys` cannot all be as they are."""

    keys: tuple[str, ...]
    reason: str


@dataclass(frozen=True)
class Rule:
    count: Callable[[Design], Iterator[Conflict]]
    apply: Callable[[TrialModel], None]


def _ratio_keys(*groups: int) -> tuple[str, ...]:
    return tuple(f"groups[{group}].{key}" for group in groups for key in ("targets", "flashes"))


def _trial_keys(design: Design) -> tuple[str, ...]:
    return _ratio_keys(*range(len(design.groups)))


def count_lit(design: Design) -> Iterator[Conflict]:
    least, most = symbols_a_flash(design)
    for number, group in enumerate(design.groups):
        loads = [load(design, group)]
        if group.sets is not None:
            loads = block_contents(design.layout, group, np.random.default_rng(0)).sum(axis=1).tolist()
        keys = ("constraints.lit", *_ratio_keys(number), "layout.rows")
        if max(loads) > most:
            yield Conflict(keys, f"group {number} needs {max(loads):.3g} symbols a flash, and lit is {most}")
        if min(loads) < least:
            yield Conflict(
                keys,
                f"group {number} has {min(loads):.3g} symbols a flash, and {len(design.layout.blanks)} "
                f"blanks cannot bring that up to {design.constraints.lit or 1}",
            )


def apply_lit(model: TrialModel) -> None:
    least, most = symbols_a_flash(model.problem.design)
    for flash in model.lit:
        model.at_most("lit", total(flash), most)
        model.at_most("lit", -total(flash), -least)


def count_gap(design: Design) -> Iterator[Conflict]:
    gap, symbols = design.constraints.min_gap, len(design.layout.symbols)
    needed = design.targets + (design.targets - 1) * gap
    if needed > design.flashes:
        yield Conflict(
            ("constraints.min_gap", *_trial_keys(design)),
            f"{design.targets} flashes of a symbol with gaps of {gap} take {needed} flashes, "
            f"and a trial has {design.flashes}",
        )
    window = min(gap + 1, design.flashes)
    least = symbols_a_flash(design)[0]
    if design.constraints.is_hard("lit") and least * window > symbols:
        yield Conflict(
            ("constraints.min_gap", "constraints.lit", "layout.rows"),
            f"{window} flashes in a row need {least * window} different symbols, and there are {symbols}",
        )


def apply_gap(model: TrialModel) -> None:
    gap, flashes = model.problem.design.constraints.min_gap, len(model.lit)
    for start in range(max(flashes - gap, 1) if gap else 0):
        window = slice(start, start + gap + 1)
        for symbol in np.flatnonzero(model.free[window].any(axis=0)):
            model.at_most("min_gap", total(model.lit[window, symbol]), 1)


def count_neighbours(design: Design) -> Iterator[Conflict]:
    size = max(map(len, forbidden_cliques(design)), default=0)
    for number, group in enumerate(design.groups):
        if size * group.targets > group.flashes:
            yield Conflict(
                ("constraints.neighbours", *_ratio_keys(number)),
                f"{size} symbols that touch need {size * group.targets} flashes of their own, "
                f"and a block of group {number} has {group.flashes}",
            )


def apply_neighbours(model: TrialModel) -> None:
    for clique in forbidden_cliques(model.problem.design):
        for flash in np.flatnonzero(model.free[:, clique].any(axis=1)):
            model.at_most("neighbours", total(model.lit[flash, clique]), 1)


def distance_bounds(design: Design) -> Iterator[tuple[int, tuple[str, ...], str]]:
    """Upper bounds on the least distance, each with the further keys that it rests on, and why."""
    symbols, apart = len(design.layout.symbols), design.constraints.neighbours != "none"
    apart = apart and design.constraints.is_hard("neighbours")
    # Plotkin's bound: the pairs lit together are fewest when a block's flashes are equally full.
    together = 0
    for group in design.groups:
        even, extra = divmod(symbols * group.targets, group.flashes)
        together += group.blocks * (group.flashes * comb(even, 2) + extra * even)
    yield (
        2 * (design.targets - ceil(together / comb(symbols, 2))),
        (),
        f"{symbols} symbols must share that many of {design.flashes} flashes",
    )
    if sum(g.blocks * log2(comb(g.flashes, g.targets)) for g in design.groups) < log2(symbols) - 1e-9:
        yield 0, (), f"there are fewer ways to light a symbol than the {symbols} symbols"
    if apart and any(len(square) == 4 for square in squares(design.layout)):
        # The two diagonals of a square are never lit together, so each has to overlap within itself.
        forced = sum(g.blocks * max(4 * g.targets - g.flashes, 0) for g in design.groups)
        yield (
            2 * (design.targets - ceil(forced / 2)),
            ("constraints.neighbours",),
            f"in a square of four symbols, the two diagonal pairs share {forced} flashes between them",
        )


def count_distance(design: Design) -> Iterator[Conflict]:
    for bound, keys, why in distance_bounds(design):
        if design.constraints.min_distance > bound:
            keys = ("constraints.min_distance", *keys, "groups.blocks", *_trial_keys(design))
            yield Conflict(keys, f"the least distance is {max(bound, 0)} at best, as {why}")


def apply_distance(model: TrialModel) -> None:
    moving = np.any(model.free, axis=0)
    for a, b in combinations(range(len(moving)), 2):
        if model.problem.distance > 0 and (moving[a] or moving[b]):
            model.at_most("min_distance", model.shared(a, b), model.problem.most_shared)


def avoid_corners(model: TrialModel) -> None:
    """Keeping side neighbours apart pushes corner neighbours together, so those have a price."""
    moving = np.any(model.free, axis=0)
    if model.problem.design.constraints.neighbours == "sides":
        corners = touching_pairs(model.problem.design.layout)[1]
        model.costs += [model.shared(a, b) for a, b in corners if moving[a] or moving[b]]


RULES = {
    "lit": Rule(count_lit, apply_lit),
    "min_gap": Rule(count_gap, apply_gap),
    "neighbours": Rule(count_neighbours, apply_neighbours),
    "min_distance": Rule(count_distance, apply_distance),
}


def with_rules(model: TrialModel, names: Iterable[str] = RULES) -> TrialModel:
    for name in names:
        RULES[name].apply(model)
    return model


def counting_conflict(design: Design) -> Conflict | None:
    """The first hard rule that counting alone shows to be impossible."""
    hard = (rule for name, rule in RULES.items() if design.constraints.is_hard(name))
    return next((conflict for rule in hard for conflict in rule.count(design)), None)

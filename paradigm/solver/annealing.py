"""Simulated annealing over one trial's code, compiled by numba.

Every move keeps a symbol within its block, so the ratios stay exact. A cost is a complex number:
its real part counts breaches of hard rules, and its imaginary part is what is merely unwanted.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

Cells = NDArray[np.int8]  # (flashes, symbols)
Table = NDArray[np.complex128]

# Nothing here allocates, so numba's reference counting is switched off; it would take most of the time.
_OPTIONS: dict[str, Any] = {"nogil": True, "_nrt": False}
_compiled = njit(cache=True, **_OPTIONS)
_inlined = njit(inline="always", **_OPTIONS)


class Costs(NamedTuple):
    near: NDArray[np.int64]  # (symbols, 8): the symbols that touch each, padded with -1
    near_cost: Table  # (symbols, 8): of lighting the two together
    gap: Table  # by the flashes between two flashes of a symbol
    edge: Table  # by the flashes before a symbol's first, or after its last
    shared: Table  # by the flashes that light both of two symbols
    fullness: Table  # (flashes, symbols + 1): by the symbols in a flash
    mates: NDArray[np.int64]  # (flashes, most): the flashes of each flash's block
    n_mates: NDArray[np.int64]
    fixed: NDArray[np.bool_]  # flashes whose contents only move whole


@_inlined
def _in_time(x: Cells, gap: Table, edge: Table, flash: int, symbol: int) -> complex:
    """What lighting `symbol` in `flash` adds to the cost of its gaps."""
    end = len(x)
    before, after = flash - 1, flash + 1
    while before >= 0 and not x[before, symbol]:
        before -= 1
    while after < end and not x[after, symbol]:
        after += 1
    left = edge[flash] if before < 0 else gap[flash - before - 1]
    right = edge[end - flash - 1] if after == end else gap[after - flash - 1]
    whole = edge[after - before - 1] if before < 0 or after == end else gap[after - before - 1]
    return left + right - whole


@_inlined
def _in_space(x: Cells, near: NDArray[np.int64], cost: Table, flash: int, symbol: int, gone: int) -> complex:
    """What `symbol` costs beside its neighbours in `flash`, once `gone` has left it."""
    total = 0j
    for k in range(8):
        other = near[symbol, k]
        if other < 0:
            break
        if other != gone:
            total += cost[symbol, k] * x[flash, other]
    return total


@_inlined
def _relocate(x: Cells, gap: Table, edge: Table, symbol: int, source: int, goal: int) -> complex:
    x[source, symbol] = 0
    change = _in_time(x, gap, edge, goal, symbol) - _in_time(x, gap, edge, source, symbol)
    x[goal, symbol] = 1
    return change


@_compiled
def _swap_flashes(x: Cells, gap: Table, edge: Table, a: int, b: int) -> complex:
    change = 0j
    for symbol in range(x.shape[1]):
        if x[a, symbol] != x[b, symbol]:
            source = a if x[a, symbol] else b
            change += _relocate(x, gap, edge, symbol, source, a + b - source)
    return change


@_compiled
def anneal(  # noqa: C901 (one compiled loop; calls out of it would double its time)
    x: Cells,
    best: Cells,
    shared: NDArray[np.int64],
    counts: NDArray[np.int64],
    costs: Costs,
    cost: complex,
    temperatures: NDArray[np.float64],
    moves: int,
    tolerances: NDArray[np.float64],
    state: np.uint64,
) -> complex:
    """Try `moves` moves at each of the `temperatures`.

    `shared`, `counts` and `cost` describe `x`. Leaves the best code seen in `best`, and returns its cost.
    """
    near, near_cost, gap, edge, pair_cost, count_cost, mates, n_mates, fixed = costs
    flashes, symbols = x.shape
    least = cost
    for temperature in temperatures:
        for _ in range(moves):
            state ^= state << np.uint64(13)  # xorshift: the same numbers on every platform
            state ^= state >> np.uint64(7)
            state ^= state << np.uint64(17)
            bits = np.int64(state >> np.uint64(1))
            a = ((bits & 0xFFFF) * flashes) >> 16
            b = mates[a, (((bits >> 16) & 0x1FFF) * n_mates[a]) >> 13]
            first, second = (((bits >> 29) & 0x3FF) * symbols) >> 10, (((bits >> 39) & 0x3FF) * symbols) >> 10
            allowed = temperature * tolerances[(bits >> 49) & 0x3FF]
            kind = bits >> 59
            if a == b:
                continue
            if fixed[a] or (kind == 0 and counts[a] == counts[b] and first < 4):
                change = _swap_flashes(x, gap, edge, a, b)
                if change.real + change.imag > allowed:
                    _swap_flashes(x, gap, edge, a, b)
                    continue
            else:
                first = _only_in(x, a, b, first)
                if first < 0:
                    continue
                second = _only_in(x, b, a, second) if kind >= 3 else -1
                change = _in_space(x, near, near_cost, b, first, second)
                change -= _in_space(x, near, near_cost, a, first, -1)
                if second >= 0:
                    change += _in_space(x, near, near_cost, a, second, first)
                    change -= _in_space(x, near, near_cost, b, second, -1)
                else:
                    change += count_cost[a, counts[a] - 1] - count_cost[a, counts[a]]
                    change += count_cost[b, counts[b] + 1] - count_cost[b, counts[b]]
                # The other terms seldom win back more than one breach, and cost more to work out.
                if change.real + change.imag > allowed + 1:
                    continue
                change += _relocate(x, gap, edge, first, a, b)
                if second >= 0:
                    change += _relocate(x, gap, edge, second, b, a)
                hopeful = change.real + change.imag <= allowed + 1
                if hopeful:
                    change += _reshare(x, shared, pair_cost, a, b, first, second)
                if not hopeful or change.real + change.imag > allowed:
                    x[a, first], x[b, first] = 1, 0
                    if second >= 0:
                        x[a, second], x[b, second] = 0, 1
                    continue
                _record_shared(x, shared, a, b, first, second)
                if second < 0:
                    counts[a] -= 1
                    counts[b] += 1
            cost += change
            if cost.real < least.real or (cost.real == least.real and cost.imag < least.imag):
                least = cost
                for flash in range(flashes):
                    for symbol in range(symbols):
                        best[flash, symbol] = x[flash, symbol]
    return least


@_inlined
def _only_in(x: Cells, a: int, b: int, start: int) -> int:
    """The next symbol from `start` on that flash `a` lights and `b` does not, or -1."""
    symbols = x.shape[1]
    for step in range(start, start + symbols):
        symbol = step - symbols if step >= symbols else step
        if x[a, symbol] > x[b, symbol]:
            return symbol
    return -1


@_inlined
def _reshare(
    x: Cells, shared: NDArray[np.int64], cost: Table, a: int, b: int, first: int, second: int
) -> complex:
    """The change in the cost of shared flashes when `first` goes from `a` to `b`, and `second` back."""
    change = 0j
    for other in range(x.shape[1]):
        step = x[b, other] - x[a, other]
        if step and other != first and other != second:
            change += cost[shared[first, other] + step] - cost[shared[first, other]]
            if second >= 0:
                change += cost[shared[second, other] - step] - cost[shared[second, other]]
    return change


@_compiled
def _record_shared(x: Cells, shared: NDArray[np.int64], a: int, b: int, first: int, second: int) -> None:
    for other in range(x.shape[1]):
        step = x[b, other] - x[a, other]
        if step and other != first and other != second:
            shared[first, other] += step
            shared[other, first] += step
            if second >= 0:
                shared[second, other] -= step
                shared[other, second] -= step

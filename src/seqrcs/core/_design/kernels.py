"""Kernels that raise det(C C^H) among a few columns, which arrive as the rows of Y.

With P = (C C^H)^-1, a column's leverage is ``l_j = a_j^H P a_j``. Adding j multiplies the
determinant by ``1 + l_j``, and swapping i for j by ``(1 - l_i) (1 + l_j) + |a_i^H P a_j|**2``.
"""

import numpy as np

from ..._runtime import Array, Indices, kernel

_REFACTOR_GAIN = 1e4  # an update with a larger gain cancels that many digits
_PATIENCE = 40  # steps without a record
_BAN = 8  # steps before a column that has left, or its twin, may return
_LONGEST_STAY = 6  # steps before a column that has entered may leave
_LEAST_GAIN = 0.05  # a step down may not come closer than this to a singular selection


@kernel
def norms_and_axes(Z: Array, norms: Array, largest: Array, axes: Indices) -> None:
    """Find each column's squared norm, its largest squared entry, and the row of that."""
    for j in range(len(norms)):
        norms[j] = largest[j] = axes[j] = 0
    for i in range(len(Z)):
        row = Z[i]
        for j in range(len(norms)):
            square = (row[j] * row[j].conjugate()).real
            norms[j] += square
            axes[j] = i if square > largest[j] else axes[j]
            largest[j] = square if square > largest[j] else largest[j]


@kernel
def _update(Y: Array, P: Array, leverages: Array, j: int, sign: float, crosses: Array) -> float:
    """Add (+1) or remove (-1) column j. Return w, by which ``a_s^H P a_t`` loses w c_s^* c_t."""
    (p, r), zero = Y.shape, Y.dtype.type(0)
    u, weight = np.empty(r, Y.dtype), sign / (1 + sign * leverages[j])
    for s in range(r):
        total = zero
        for t in range(r):
            total += P[s, t] * Y[j, t]
        u[s] = total.conjugate()
    for s in range(r):
        for t in range(r):
            P[s, t] -= weight * u[s].conjugate() * u[t]
    for c in range(p):
        total = zero
        for t in range(r):
            total += u[t] * Y[c, t]
        crosses[c] = total
        leverages[c] -= weight * (total * total.conjugate()).real
    return weight


@kernel
def add_greedily(Y: Array, P: Array, leverages: Array, picks: Indices) -> int:
    """Fill `picks` with the columns of largest leverage, and return how many were safe to take."""
    crosses = np.empty(len(Y), Y.dtype)
    for count in range(len(picks)):
        best = 0
        for j in range(len(Y)):
            best = j if leverages[j] > leverages[best] else best
        picks[count] = best
        if leverages[best] > _REFACTOR_GAIN:
            return count + 1
        _update(Y, P, leverages, best, 1.0, crosses)
        leverages[best] = -1
    return len(picks)


@kernel
def _are_twins(cross: complex, leverage: float, other: float) -> bool:
    """Tell whether two columns nearly coincide, up to a sign. Swapping those leads nowhere."""
    return (cross * cross.conjugate()).real > 0.98 * max(leverage, other) ** 2


@kernel
def swap_with_tabu(
    Y: Array,
    P: Array,
    leverages: Array,
    table: Array,
    members: Indices,
    best: Indices,
    record: float,
    margin: float,
    run: int,
) -> bool:
    """Swap the `members`, at first the leading columns; tell whether they set a record, in `best`.

    Each step makes the best swap, even one that loses, but may not undo a recent one. That leads
    out of local maxima (Glover's tabu search). `record` is relative to the first determinant, and
    must be beaten by the factor `margin`. `table` holds ``a_i^H P a_j`` for members i and all j.
    """
    m, p = table.shape
    entering, leaving = np.empty(p, Y.dtype), np.empty(p, Y.dtype)
    is_outside, is_open = np.ones(p), np.empty(p)
    frozen_until = np.zeros(p, np.intp)
    for i in range(m):
        is_outside[i] = 0
    level, deadline = 1.0, _PATIENCE
    for step in range(1, _PATIENCE * (m + 1)):
        if step > deadline:
            break
        for j in range(p):
            is_open[j] = is_outside[j] if frozen_until[j] < step else 0.0
        gain, out, new = _LEAST_GAIN, -1, -1
        for i in range(m):
            row, rest = table[i], 1 - leverages[members[i]]
            is_free = frozen_until[members[i]] < step
            bar, contenders = gain if is_free else max(gain, margin * record / level), 0
            for j in range(p):  # counting vectorises, where a running maximum would not
                value = rest * (1 + leverages[j]) + (row[j] * row[j].conjugate()).real
                contenders += value * is_outside[j] > bar
            for j in range(p if contenders else 0):
                value = rest * (1 + leverages[j]) + (row[j] * row[j].conjugate()).real
                if value > gain * (1 + 1e-10) and is_outside[j]:
                    is_step = (
                        is_free and is_open[j] and not _are_twins(row[j], 1 - rest, leverages[j])
                    )
                    if is_step or value * level > margin * record:
                        gain, out, new = value, i, j
        if out < 0:
            continue
        old, members[out], level = members[out], new, level * gain
        if level > margin * record:
            record, deadline = level, step + _PATIENCE
            for i in range(m):
                best[i] = members[i]
        if gain > _REFACTOR_GAIN:
            break
        is_outside[old], is_outside[new] = 1, 0
        # A stay that varies keeps the search from cycling, within a run or from one to the next.
        term = step + _BAN
        frozen_until[new] = step + (step + run) % (1 + min(m // 2, _LONGEST_STAY))
        w_in = _update(Y, P, leverages, new, 1.0, entering)
        w_out = _update(Y, P, leverages, old, -1.0, leaving)
        for j in range(p):
            table[out, j] = entering[j]
            if is_outside[j] and _are_twins(-w_out * leaving[j], leverages[old], leverages[j]):
                frozen_until[j] = term
        frozen_until[old] = term
        for i in range(m):
            a, b = w_in * entering[members[i]].conjugate(), w_out * leaving[members[i]].conjugate()
            row = table[i]
            for j in range(p):
                row[j] -= a * entering[j] + b * leaving[j]
    return deadline > _PATIENCE

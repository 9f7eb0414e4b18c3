"""The worst-case distribution, from the duals of a solve.

The dual of a row's piece is the weight of an atom from that row. The duals of a piece's gain are the sum of
weight times move over its atoms, and any split of that sum within the box is a worst case.

`shares` has an array for each block, of shape (rows, pieces): the weight that each row puts on each piece.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import reduce

import numpy as np

from drocli.model import (
    DUAL_NORM,
    SUM_ROUNDING,
    Evaluation,
    Flags,
    Floats,
    Ints,
    Point,
    Rows,
    WorstCase,
    length,
)
from drocli.solvers.compact.program import Duals, ScaledModel
from drocli.solvers.projection import steepest_move

# Where the supremum is not attained, this share of one atom goes far away instead.
FAR_SHARE = 1e-7
NOISE = 1e-9
# An interior-point solver leaves up to about this share of a row's weight where none belongs.
INTERIOR_NOISE = 1e-4


def worst_case(scaled: ScaledModel, rows: Rows, duals: Duals, point: Point, budget: float) -> WorstCase:
    """The atoms of a worst case at `point`. Everything is in solver units."""
    atoms = _Atoms(scaled, rows, duals, point)
    if scaled.floored:
        shifts = [atoms.steepest_shift(budget)]
    else:
        shifts = [shift for g in range(len(scaled.blocks)) for shift in atoms.move_block(g)]
    for shift in shifts:
        atoms.spread(shift, noise=1e-7 if scaled.conic else 1e-11)
    atoms.keep_within(budget)
    return WorstCase(atoms.index, atoms.weights, atoms.outcomes, atoms.attained)


@dataclass(eq=False)
class _Shift:
    """A sum of weight times scaled move, to be shared among the atoms on `pieces` (block to piece)."""

    pieces: dict[int, int]
    move: Floats


class _Atoms:
    def __init__(self, scaled: ScaledModel, rows: Rows, duals: Duals, point: Point) -> None:
        x = point.x
        self.scaled, self.rows, self.duals, self.x = scaled, rows, duals, x
        self.slopes = [b.at(x)[0] * t.scale for b, t in zip(scaled.blocks, scaled.transports, strict=True)]
        self.steepness = [length(each, DUAL_NORM[scaled.model.transport.norm]) for each in self.slopes]
        cap = rows.cap[duals.index]
        shares = [np.where(weights > 1e-11 * cap[:, None], weights, 0.0) for weights in duals.weights]
        if scaled.conic:
            shares = _without_interior_noise(shares, cap, scaled.evaluate(point, rows, 0.0), duals.index)
        self.source, self.pieces, weights = _comonotone_coupling(shares, self.steepness)
        self.index = duals.index[self.source]
        self.weights = _as_trimming(weights, self.source, cap)
        self.outcomes = rows.outcomes[self.index]
        self.attained = True

    def move_block(self, g: int) -> list[_Shift]:
        """Make the moves that the duals fix for each atom. Return those that they fix only as a sum."""
        block, transport = self.scaled.blocks[g], self.scaled.transports[g]
        pieces, totals = self.pieces[g], self.duals.moves[g]
        if transport.frozen:
            return []
        if transport.row_by_row:
            moves = totals[self.source, pieces] / self.duals.weights[g][self.source, pieces, None]
            unused = np.ones(totals.shape[:2], dtype=bool)
            unused[self.source, pieces] = False
            totals = (totals * unused[:, :, None]).sum(axis=0)
            totals = totals * transport.open_sides(totals) * (transport.p == 1 and transport.radius is None)
        elif transport.radius is not None and block.constant_slopes:
            steps = np.array([steepest_move(each, transport.norm) for each in self.slopes[g]])
            moves, totals = transport.radius * steps[pieces], totals[:0]
        elif transport.boxed:
            moves = self._share_of_rooms(g, totals * ~transport.open_sides(totals))
            totals = totals * transport.open_sides(totals)
        else:
            return [self._shift({g: k}, [total]) for k, total in enumerate(totals)]
        self.outcomes[:, block.columns] += moves * transport.scale
        return [self._shift({g: k}, [total]) for k, total in enumerate(totals)]

    def _share_of_rooms(self, g: int, totals: Floats) -> Floats:
        """Towards a bounded side, every atom on a piece covers the same share of its way."""
        up, down = self.scaled.transports[g].rooms(self.outcomes[:, self.scaled.blocks[g].columns])
        moves = np.zeros_like(up)
        for k, total in enumerate(totals):
            on = self.pieces[g] == k
            rooms = np.where(total > 0, up[on], np.where(total < 0, down[on], 0.0))
            room = self.weights[on] @ rooms
            moves[on] = rooms * np.divide(total, room, out=np.zeros(len(room)), where=room > 0)
        return moves

    def _shift(self, pieces: dict[int, int], parts: list[Floats]) -> _Shift:
        move = np.zeros(self.outcomes.shape[1])
        for g, part in zip(pieces, parts, strict=True):
            move[self.scaled.blocks[g].outcomes] = part
        return _Shift(pieces, move)

    def steepest_shift(self, budget: float) -> _Shift:
        """The move that spends the rest of the budget in the direction where the loss rises fastest."""
        left = max(0.0, budget - float(self.weights @ self.rows.distance[self.index]))
        norm = self.scaled.model.transport.norm
        best = {g: self._steepest_piece(g) for g in range(len(self.slopes))}
        tops = np.array([self.steepness[g][k] for g, k in best.items()])
        if norm == 1:
            # Among equally steep blocks, one with weight on that piece attains the supremum.
            tops = tops * [1 + NOISE * self._on({g: k}).any() for g, k in best.items()]
        strides = steepest_move(tops, norm) * left
        best = {g: k for g, k in best.items() if strides[g] > 0}
        return self._shift(
            best, [strides[g] * steepest_move(self.slopes[g][k], norm) for g, k in best.items()]
        )

    def _steepest_piece(self, g: int) -> int:
        carried = np.bincount(self.pieces[g], self.weights, len(self.steepness[g]))
        return int((self.steepness[g] * (1 + NOISE * carried)).argmax())

    def _on(self, pieces: dict[int, int]) -> Flags:
        """The atoms assigned to these pieces, or failing that, those at a kink with them."""
        assigned = reduce(np.logical_and, [self.pieces[g] == k for g, k in pieces.items()])
        if np.count_nonzero(assigned):
            return assigned
        values = {g: self.scaled.blocks[g].values(self.x, self.outcomes) for g in pieces}
        return np.all([values[g][k] >= values[g].max(axis=0) - NOISE for g, k in pieces.items()], axis=0)

    def spread(self, shift: _Shift, noise: float) -> None:
        blocks, transport = self.scaled.blocks, self.scaled.model.transport
        if not np.count_nonzero(shift.move):
            return
        on = self._on(shift.pieces)
        if not on.any() or (self.scaled.conic and self.weights[on].sum() < 1e-7):
            gain = sum(self.slopes[g][k] @ shift.move[blocks[g].outcomes] for g, k in shift.pieces.items())
            if gain < noise or transport.p > 1 or transport.radius is not None:
                return
            on = self._split_off_far_atom()
        self.outcomes[on] += shift.move / self.weights[on].sum() * transport.scale

    def _split_off_far_atom(self) -> Flags:
        self.attained = False
        heaviest = int(self.weights.argmax())
        order = np.append(np.arange(len(self.weights)), heaviest)
        self.index, self.weights, self.outcomes = self.index[order], self.weights[order], self.outcomes[order]
        self.pieces = [np.append(each, -1) for each in self.pieces]
        self.weights[-1] *= FAR_SHARE
        self.weights[heaviest] -= self.weights[-1]
        return np.arange(len(order)) == len(order) - 1

    def keep_within(self, budget: float) -> None:
        """Take back whatever rounding in the solver spent beyond the budget."""
        transport = self.scaled.model.transport
        start = self.rows.outcomes[self.index]
        inside, self.outcomes = transport.clip(start), transport.clip(self.outcomes)
        if transport.radius is not None:
            if transport.radius == 0:
                stays = (inside == start).all(axis=1)
                self.outcomes[stays] = start[stays]
            lengths = transport.cost(self.outcomes - inside) ** (1 / transport.p)
            over = np.flatnonzero((lengths > transport.radius) & (transport.radius > 0))
            steps = (self.outcomes - inside)[over]
            self.outcomes[over] = inside[over] + steps * (transport.radius / lengths[over, None])
            return
        self.weights = _within_budget(self.weights, self.index, self.rows, budget)
        left = budget - float(self.weights @ self.rows.distance[self.index])
        allowed = max(0.0, left) + float(self.weights @ transport.entry_cost(start))
        spent = float(self.weights @ transport.cost(self.outcomes - start))
        # With p > 1 the whole budget is worth spending, so what rounding left over is spent too.
        if spent <= (0.999 * allowed if transport.p > 1 else allowed):
            return
        self.outcomes = transport.clip(
            start + (self.outcomes - start) * (allowed / spent) ** (1 / transport.p)
        )
        # The way into the box cannot be shortened, so any overspending comes off the moves inside it.
        moves = self.outcomes - inside

        def fits(share: float) -> bool:
            cost = float(self.weights @ transport.cost(inside + share * moves - start))
            return cost <= allowed * (1 + NOISE)

        if not fits(1.0):
            too_far = bisect_left(range(2**40), True, key=lambda step: not fits(step / 2**40))
            self.outcomes = inside + moves * (max(0, too_far - 1) / 2**40)


def _without_interior_noise(
    shares: list[Floats], cap: Floats, evaluation: Evaluation, index: Ints
) -> list[Floats]:
    """At an optimum a weight or its slack is 0, so whichever of the two is smaller is noise."""
    surplus, cleaned = evaluation.surplus[index], []
    for share, values in zip(shares, evaluation.pieces, strict=True):
        slack = (values.max(axis=0) - values)[:, index].T + np.maximum(-surplus, 0.0)[:, None]
        share = np.where(share < cap[:, None] * np.minimum(slack, INTERIOR_NOISE), 0.0, share)
        filled = share.sum(axis=1) / cap
        full = 1 - filled < np.minimum(surplus, INTERIOR_NOISE)
        share[full] /= filled[full, None]
        cleaned.append(share)
    # Keep tiny weights if dropping them would leave the trimming short of total mass 1.
    return cleaned if all(cap @ each.any(axis=1) > 1 - SUM_ROUNDING for each in cleaned) else shares


def _comonotone_coupling(shares: list[Floats], steepness: list[Floats]) -> tuple[Ints, list[Ints], Floats]:
    """Split each row into atoms that lie on one piece of every block, steepest pieces together.

    Returns each atom's row in `shares`, its piece of each block, and its weight.
    """
    if len(shares) == 1:
        source, piece = shares[0].nonzero()
        return source, [piece], shares[0][source, piece]
    kept = np.flatnonzero(np.all([each.any(axis=1) for each in shares], axis=0))
    orders = [np.argsort(-each, kind="stable") for each in steepness]
    # Cumulative shares are counted in integer ticks, so that equal ones compare equal across blocks.
    ticks, ends = 2**36, []
    for share, order in zip(shares, orders, strict=True):
        running = share[kept][:, order].cumsum(axis=1)
        within = np.round(running / running[:, -1:] * ticks).astype(np.int64)
        ends.append((within + np.arange(len(kept))[:, None] * ticks).ravel())
    cuts = np.unique(np.concatenate([[0], *ends]))
    source = kept[cuts[:-1] // ticks]
    pieces = [order[end.searchsorted(cuts[1:]) % len(order)] for end, order in zip(ends, orders, strict=True)]
    return source, pieces, np.diff(cuts) / ticks * shares[0].sum(axis=1)[source]


def _as_trimming(weights: Floats, source: Ints, cap: Floats) -> Floats:
    """Correct the solver's rounding: no row above its cap, and a total of 1."""
    given = np.bincount(source, weights, len(cap))
    totals = np.minimum(given, cap)
    room, over = (cap - totals) * (given > 0), totals.sum() - 1
    if over < 0 and room.any():
        totals += room * min(1.0, -over / room.sum())
    elif over > 0 and over < (partial := totals * (room > INTERIOR_NOISE * cap)).sum():
        totals -= partial * (over / partial.sum())
    return weights * (totals[source] / given[source] / totals.sum())


def _within_budget(weights: Floats, index: Ints, rows: Rows, budget: float) -> Floats:
    """If rounding made the trimming itself cost too much, shift weight to its nearer rows."""
    over = weights @ rows.distance[index] - budget
    if over <= 0:
        return weights
    used, source = np.unique(index, return_inverse=True)
    nearer = weights * (rows.take(used).nearest / np.bincount(source, weights))[source]
    saved = (weights - nearer) @ rows.distance[index]
    return weights + (nearer - weights) * (over / saved) if saved > 1e3 * over else weights

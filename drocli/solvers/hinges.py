"""Many independent problems, each in one decision and one outcome, solved exactly and all at once.

For a decision x, the worst-case cost is the least over `price >= max(over, under) * scale` of

    price * budget + the mean of the m largest of  max(over * (x - y_i), under * (y_i - x)) - price * d_i

That is convex and piecewise linear in just two unknowns, x and the price. Cutting planes find its minimum: a
cut is one partial sort of the rows, and the master program's basis is 3 by 3.

The loss of a row may also be a sum of such hinges, each at an outcome of its own.

A batch of such problems is 5 to 8 times as fast as with the compact program.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from drocli.model import MASS_ROUNDING, AnyArray, Flags, Floats, Ints, Model, sides
from drocli.solvers.checks import tidy

MAX_CUTS = 80
MAX_PIVOTS = 60
TOLERANCE = 1e-10
# Losses differ by at most 1 in the search's units, so at this price no row gives way to a farther one.
PROHIBITIVE_PRICE = 4.0


@dataclass(eq=False)
class HingeModels:
    """Independent models with the loss `max(over * (x - y), under * (y - x))`. Each array has one value each.

    Moving y by `scale` costs 1. x lies in `low..high`. It is a multiple of `pack`, unless that is 0. It is 0
    or at least `min_nonzero`, unless that is 0.
    """

    over: Floats
    under: Floats
    low: Floats
    high: Floats
    pack: Floats
    min_nonzero: Floats
    scale: Floats

    def take(self, index: AnyArray | slice) -> "HingeModels":
        return HingeModels(*(getattr(self, each.name)[index] for each in fields(self)))

    @staticmethod
    def joined(parts: Sequence["HingeModels"]) -> "HingeModels":
        names = [each.name for each in fields(HingeModels)]
        return HingeModels(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def repeated(self, count: int) -> "HingeModels":
        """The first model, `count` times."""
        return self.take(np.zeros(count, dtype=np.intp))

    def losses(self, x: Floats, outcomes: Floats) -> Floats:
        """Both arrays have a row for each problem."""
        return np.maximum(self.over[:, None] * (x - outcomes), self.under[:, None] * (outcomes - x))

    def in_packs(self, x: Floats, upwards: bool) -> Floats:
        unit = np.where(self.pack > 0, self.pack, 1.0)
        packs = np.ceil(x / unit - 1e-9) if upwards else np.floor(x / unit + 1e-9)
        return np.where(self.pack > 0, packs * unit + 0.0, x)

    def allowed_near(self, x: Floats) -> list[Floats]:
        """The allowed decisions just below and just above these. A convex cost is least at one of them."""
        low = self.in_packs(
            np.where(self.min_nonzero > 0, np.maximum(self.low, self.min_nonzero), self.low), True
        )
        high = self.in_packs(self.high, False)
        below, above = (self.in_packs(x, upwards).clip(low, high) for upwards in (False, True))
        may_skip = (self.min_nonzero > 0) & (self.low <= 0)
        return [
            np.where(may_skip & ((x < low) | (low > high)), 0.0, below),
            np.where(low > high, 0.0, above),
        ]


@dataclass(eq=False)
class HingeSums:
    """Each row's loss: `constant`, plus the sum over the last axis of `max(over * (x - y), under * (y - x))`.

    `kinks` (the outcomes y), `over` and `under` have shape (problems, rows, hinges).
    """

    kinks: Floats
    over: Floats
    under: Floats
    constant: Floats

    def take(self, index: Any) -> "HingeSums":
        return HingeSums(self.kinks[index], self.over[index], self.under[index], self.constant[index])

    def at(self, x: Floats) -> Floats:
        """Shape (problems, rows)."""
        gaps = x[:, None, None] - self.kinks
        return np.einsum("prk,prk->pr", self.slopes(gaps), gaps) + self.constant

    def slopes(self, gaps: Floats) -> Floats:
        return np.where(gaps > 0, self.over, -self.under)

    def minimizer_of_mean(self) -> Floats:
        """For equally likely rows: the first kink at which the slope of the mean loss reaches 0."""
        kinks, rises = (each.reshape(len(each), -1) for each in (self.kinks, self.over + self.under))
        order = kinks.argsort(axis=1)
        slopes = np.take_along_axis(rises, order, 1).cumsum(axis=1)
        first = (slopes >= self.under.sum(axis=(1, 2))[:, None] * (1 - 1e-11)).argmax(axis=1)
        return kinks[np.arange(len(kinks)), order[np.arange(len(kinks)), first]]


class HingeProblems:
    """Independent problems, one for each of `models`, whose rows all have the cap `1 / mass`.

    `distances` has shape (problems, rows); `outcomes` has the same, or one row that all problems share.
    With HingeSums for `outcomes`, the models' own slopes only set the cost of moving a row's outcomes.
    `mass` is one for all, or one for each problem. Cuts are kept, so later calls cost less than the first.
    A cost that did not converge is NaN.
    """

    def __init__(
        self, models: HingeModels, outcomes: Floats | HingeSums, distances: Floats, mass: Floats | float
    ) -> None:
        if isinstance(outcomes, HingeSums) and _is_one_hinge(outcomes, models):
            outcomes = outcomes.kinks[:, :, 0]
        self._models, self._outcomes, self._distances = models, outcomes, distances
        self._mass = np.broadcast_to(mass, len(distances))[:, None]
        counts = _rows_in(self._mass, distances.shape[1])
        last = np.take_along_axis(_lowest(distances, counts), counts - 1, axis=1)
        self._edge = np.take_along_axis(distances, last, axis=1)

    @cached_property
    def _cuts(self) -> "_CuttingPlanes":
        return _CuttingPlanes(self._models, self._outcomes, self._distances - self._edge, self._mass, False)

    @cached_property
    def _cuts_without_excess(self) -> "_CuttingPlanes":
        """With no excess, only the rows tied at the edge are open to choice."""
        return _CuttingPlanes(
            self._models, self._outcomes, sides(self._distances, self._edge).astype(float), self._mass, True
        )

    def minimize(self, excess: Floats) -> tuple[Floats, Floats]:
        """Each problem's best allowed decision, and its certificate."""
        models = self._models
        ends = _extremes(self._outcomes)
        x, cost = self._minimum(excess, *(each.clip(models.low, models.high) for each in ends))
        x = tidy(x, 100 * (ends[1] - ends[0]))
        options = models.allowed_near(x)
        below, above = (
            np.where(each == x, cost, self._minimum(excess, each, each, each != x)[1]) for each in options
        )
        return np.where(below <= above * (1 + 10 * TOLERANCE), *options), np.minimum(below, above)

    def worst_case_cost(self, x: Floats, excess: Floats) -> Floats:
        """The worst-case expected cost of these decisions."""
        return self._minimum(excess, x, x)[1]

    def nominal_cost(self, x: Floats) -> Floats:
        """The mean cost of these decisions on the nearest rows, unmoved."""
        outcomes = self._outcomes
        losses = (
            outcomes.at(x) if isinstance(outcomes, HingeSums) else self._models.losses(x[:, None], outcomes)
        )
        return np.einsum("ij,ij->i", np.broadcast_to(losses, self.nearest.shape), self.nearest)

    @cached_property
    def nearest(self) -> Floats:
        """The weights of the nearest trimming. Rows tied at the edge share what is left."""
        side = sides(self._distances, self._edge)
        inside, tied = (side < 0) / self._mass, side == 0
        return inside + tied * (1 - inside.sum(axis=1, keepdims=True)) / tied.sum(axis=1, keepdims=True)

    def _minimum(
        self, excess: Floats, low: Floats, high: Floats, wanted: Flags | bool = True
    ) -> tuple[Floats, Floats]:
        x, costs = np.zeros((2, len(excess)))
        for no_excess in (True, False):
            if len(index := np.flatnonzero(wanted & ((excess == 0) == no_excess))):
                cuts = self._cuts_without_excess if no_excess else self._cuts
                x[index], costs[index] = cuts.minimum(index, excess[index], low[index], high[index])
        return x.clip(low, high), costs


def _is_one_hinge(sums: HingeSums, models: HingeModels) -> bool:
    return bool(
        sums.kinks.shape[2] == 1
        and not sums.constant.any()
        and (sums.over == models.over[:, None, None]).all()
        and (sums.under == models.under[:, None, None]).all()
    )


def _extremes(outcomes: Floats | HingeSums) -> tuple[Floats, Floats]:
    values = outcomes.kinks.reshape(len(outcomes.kinks), -1) if isinstance(outcomes, HingeSums) else outcomes
    return values.min(axis=1), values.max(axis=1)


def hinge_model(model: Model) -> HingeModels | None:
    """The model as HingeModels of length 1, if it is exactly that."""
    decisions, transport, blocks = model.decisions, model.transport, model.loss.blocks
    if model.loss.is_general or model.loss.linear.any() or transport.p != 1 or transport.boxed:
        return None
    if len(decisions.lower) != 1 or len(decisions.rhs) or [b.pieces.shape for b in blocks] != [(2, 2, 2)]:
        return None
    pieces = blocks[0].pieces
    over, under = float(pieces[0, 1, 0]), float(pieces[1, 0, 1])
    if min(over, under) <= 0 or pieces.tolist() != [[[0, -over], [over, 0]], [[0, under], [-under, 0]]]:
        return None
    low, high, pack = decisions.lower[0], decisions.upper[0], 0.0
    if decisions.integer[0]:
        low, high, pack = np.ceil(low - 1e-9), np.floor(high + 1e-9), 1.0
    values = np.array([over, under, low, high, pack, 0.0, transport.scale[0]])
    return HingeModels(*values[:, None]) if low <= high else None


def minimize_by_quantile(
    model: HingeModels, outcomes: Floats, weights: Floats, excesses: Floats, per_row: bool
) -> tuple[Floats, Floats]:
    """One problem whose weights are fixed: its best decision and worst-case cost at each excess.

    The decision is the `under / (over + under)` quantile. With `per_row`, the excess is each row's radius.
    """
    over, under, scale = model.over.item(), model.under.item(), model.scale.item()
    rank, fractile = outcomes.argsort(kind="stable"), under / (over + under)
    position = int(weights[rank].cumsum().searchsorted(fractile - 1e-12))
    quantile = outcomes[rank[min(position, len(rank) - 1)]]
    radius = excesses[:, None] * scale if per_row else np.zeros((1, 1))

    def cost_of(x: Floats) -> Floats:
        gap = x[:, None] - outcomes
        return np.maximum(over * (radius + gap), under * (radius - gap)) @ weights

    x = np.clip(quantile + radius[:, 0] * (2 * fractile - 1), model.low, model.high)
    if model.pack.item():
        x = np.where(cost_of(np.floor(x)) <= cost_of(np.ceil(x)), np.floor(x), np.ceil(x))
    return x, cost_of(x) + (0.0 if per_row else max(over, under) * scale * excesses)


def _rows_in(mass: Floats, rows: int) -> Ints:
    return np.minimum(np.ceil(mass * (1 - MASS_ROUNDING)), rows).astype(np.intp)


def _lowest(values: Floats, counts: Ints) -> Ints:
    """Indices into each row. The first `count` are its lowest values, and end with the highest of those."""
    most = counts.max()
    positions = np.argpartition(values, most - 1, axis=1)[:, :most]
    if counts.min() == most:
        return positions
    each = np.arange(len(values))[:, None]
    return positions[each, values[each, positions].argsort(axis=1)]


class _CuttingPlanes:
    """Kelley's method in (x, price), for each problem at once.

    Works in units where the outcomes span 1. A cut reads `a @ (x, price, cost) >= b`; three are bounds.

    A cut's travel counts from the `least`, that of the nearest trimming. Otherwise trimmings of almost equal
    travel would give almost parallel cuts, whose vertex cannot be found to enough digits.
    """

    def __init__(
        self,
        models: HingeModels,
        outcomes: Floats | HingeSums,
        distances: Floats,
        mass: Floats,
        no_excess: bool,
    ) -> None:
        every, self.distances = np.arange(len(distances)), distances
        origin, highest = _extremes(outcomes)
        unit = np.where(highest > origin, highest - origin, 1.0)
        self.origin, self.unit = np.broadcast_to(origin, every.shape), np.broadcast_to(unit, every.shape)
        steepest = np.maximum(models.over, models.under)
        self.cost_unit, self.over, self.under = (
            unit * steepest,
            models.over / steepest,
            models.under / steepest,
        )
        self.floor = np.full(len(every), PROHIBITIVE_PRICE) if no_excess else models.scale / unit
        self.sums = None
        if isinstance(outcomes, HingeSums):
            kinks = (outcomes.kinks - origin[:, None, None]) / unit[:, None, None]
            over, under = (each / steepest[:, None, None] for each in (outcomes.over, outcomes.under))
            self.sums = HingeSums(kinks, over, under, outcomes.constant / self.cost_unit[:, None])
            # Rows with slopes of their own differ by more than 1, and the more so the farther x lies out.
            self.floor = self.floor * (1000 + self.sums.constant.max(axis=1)) if no_excess else self.floor
        else:
            self.outcomes = np.broadcast_to((outcomes - origin[:, None]) / unit[:, None], distances.shape)
        self.counts = _rows_in(mass, distances.shape[1])
        self.weights = (np.arange(self.counts.max()) < self.counts - 1) / mass
        self.weights[every, self.counts[:, 0] - 1] = 1 - self.weights[:, :-1].sum(axis=1)
        self.cuts = np.zeros((len(every), 32, 4))
        self.cuts[:, :3, :3] = [[1, 0, 0], [-1, 0, 0], [0, 1, 0]]
        self.cuts[:, 2, 3] = self.floor
        self.used = np.full(len(every), 3)
        nearest = _lowest(distances, self.counts)
        self.least = (distances[every[:, None], nearest] * self.weights).sum(axis=1)
        self._add(every, self._cut(every, nearest, np.zeros(len(every))))

    def minimum(self, index: Ints, excess: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        origin, unit = self.origin[index], self.unit[index]
        self.cuts[index, 0, 3], self.cuts[index, 1, 3] = (low - origin) / unit, (origin - high) / unit
        # The first cut is the nearest trimming's, which falls with x and rises with the price.
        basis = np.tile([1, 2, 3], (len(index), 1))
        basis[self.cuts[index, 3, 0] < 0, 0] = 0
        best, costs = np.zeros(len(index)), np.full(len(index), np.nan)
        active = np.arange(len(index))
        for _ in range(MAX_CUTS):
            problems = index[active]
            vertex, basis[active] = _dual_simplex(
                self.cuts[problems, : self.used[problems].max()], basis[active], excess[active]
            )
            x = np.clip(vertex[:, 0], self.cuts[problems, 0, 3], -self.cuts[problems, 1, 3])
            price = np.maximum(vertex[:, 1], self.floor[problems])
            worst = _lowest(self._savings(problems, x, price), self.counts[problems])
            cut = self._cut(problems, worst, x)
            # The worst trimming's own cut gives the cost, so a cut that is found twice ends the search.
            upper = cut[:, 3] - cut[:, 0] * x + price * (excess[active] - cut[:, 1])
            lower = vertex[:, 2] + vertex[:, 1] * excess[active]
            done = upper - lower <= TOLERANCE * np.maximum(upper, 1e-3)
            best[active[done]], costs[active[done]] = x[done], upper[done]
            active = active[~done]
            if not len(active):
                break
            self._add(problems[~done], cut[~done])
        return best * unit + origin, costs * self.cost_unit[index]

    def _savings(self, problems: Ints, x: Floats, price: Floats) -> Floats:
        """Each row's priced distance less its loss. The arrays are large, so they are worked on in place."""
        if self.sums:
            own = self.sums if len(problems) == len(self.used) else self.sums.take(problems)
            return self.distances[problems] * price[:, None] - own.at(x)
        short = self.outcomes[problems]
        short -= x[:, None]
        saving = short * self.over[problems, None]
        short *= -self.under[problems, None]
        np.minimum(saving, short, out=saving)
        travel = self.distances.take(problems, axis=0, out=short, mode="clip")
        travel *= price[:, None]
        saving += travel
        return saving

    def _cut(self, problems: Ints, chosen: Ints, x: Floats) -> Floats:
        """The cut of the trimming that keeps the `chosen` rows, the last of them in part."""
        each, weights = problems[:, None], self.weights[problems, : chosen.shape[1]]
        if self.sums:
            own = self.sums.take((each, chosen))
            slopes = own.slopes(x[:, None, None] - own.kinks) * weights[:, :, None]
            slope = slopes.sum(axis=(1, 2))
            intercept = (own.constant * weights).sum(axis=1) - np.einsum("prk,prk->p", slopes, own.kinks)
        else:
            outcomes = self.outcomes[each, chosen]
            slopes = np.where(x[:, None] > outcomes, self.over[each], -self.under[each]) * weights
            slope, intercept = slopes.sum(axis=1), -(slopes * outcomes).sum(axis=1)
        travel = ((self.distances[each, chosen] * weights).sum(axis=1) - self.least[problems]).clip(0)
        return np.column_stack([-slope, travel, np.ones(len(x)), intercept])

    def _add(self, problems: Ints, cuts: Floats) -> None:
        if self.used.max() == self.cuts.shape[1]:
            self.cuts = np.concatenate([self.cuts, np.zeros_like(self.cuts)], axis=1)
        self.cuts[problems, self.used[problems]] = cuts
        self.used[problems] += 1


def _dual_simplex(cuts: Floats, basis: Ints, excess: Floats) -> tuple[Floats, Ints]:
    """Dual simplex steps until each problem's vertex meets all of its cuts. Any vertex is a lower bound."""
    vertices = np.empty((len(cuts), 3))
    active = np.arange(len(cuts))
    for step in range(MAX_PIVOTS):
        tight = cuts[active[:, None], basis[active]]
        inverse = np.linalg.inv(tight[:, :, :3])
        vertex = vertices[active] = (inverse @ tight[:, :, 3:])[:, :, 0]
        short = (cuts[active] @ np.column_stack([-vertex, np.ones(len(active))])[:, :, None])[:, :, 0]
        # The basis' own cuts are short only by rounding, and must not hide one that really is.
        np.put_along_axis(short, basis[active], 0.0, axis=1)
        entering = short.argmax(axis=1)
        going = short.max(axis=1) > 1e-14 * (1 + np.abs(vertex[:, 2]))
        rates = (cuts[active, entering, None, :3] @ inverse)[:, 0]
        usable = rates > 1e-11 * np.abs(rates).max(axis=1, keepdims=True)
        going &= usable.any(axis=1)
        if not going.any() or step == MAX_PIVOTS - 1:
            break
        duals = np.maximum(excess[active, None] * inverse[:, 1] + inverse[:, 2], 0.0)
        ratios = np.divide(duals + 1e-18, rates, out=np.full(rates.shape, np.inf), where=usable)
        active = active[going]
        basis[active, ratios.argmin(axis=1)[going]] = entering[going]
    return vertices, basis

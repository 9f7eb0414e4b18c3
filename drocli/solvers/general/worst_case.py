"""The worst distribution for a given decision, by column generation.

An LP weighs the atoms found so far, which gives a lower bound. At its price and thresholds each row's best
move gives an upper bound and new atoms. This repeats until the two bounds meet.
"""

from dataclasses import dataclass, replace

import numpy as np

from drocli.errors import SolverError
from drocli.model import DUAL_NORM, Flags, Floats, Ints, WorstCase, best_distance, length
from drocli.solvers.backends import InteriorPoint, NoOptimum, Program, Simplex
from drocli.solvers.general.master import DualVariables, bound_norms, bound_products, free
from drocli.solvers.general.objective import BlockTerm, StageTerm, UpperBound, WorstCaseObjective
from drocli.solvers.projection import steepest_move

MAX_ROUNDS = 100
# The relative gap at which to stop, without and with cones.
CONVERGED = {False: 1e-10, True: 2e-8}
# At the least price the best move may be unbounded, so the price stays this far above; more in the 2-norm.
PRICE_MARGIN = {False: 1e-11, True: 1e-8}
# Where the supremum is not attained, a little weight goes this many typical moves away instead.
FAR_AWAY = 1e8
NO_WEIGHT = 1e-11
SPARE_ROWS = 4
ROWS_AT_ONCE = 400
# Moves are solved for in units of at most this many typical moves.
MAX_MOVE_UNIT = 10


@dataclass(eq=False)
class Separation(UpperBound):
    """`destinations` has shape (branches, rows, outcomes): where each of the rows `index` does best to move.

    `values` has an upper bound for every row, which is exact for those.
    """

    values: Floats
    index: Ints
    destinations: Floats


class SeparationOracle:
    """For one decision: each row's best move at a given price, and the upper bound that follows.

    Small programs find each row's multipliers. The bound is arithmetic, and holds whatever they return.
    Along each of `rays` the loss rises for ever by `growth_rate` per scaled unit.
    """

    def __init__(self, objective: WorstCaseObjective, x: Floats, excess: float) -> None:
        ambiguity = self.ambiguity = objective.ambiguity
        self.objective, self.x, self.excess = objective, x, excess if ambiguity.priced else 0.0
        self.growth_rate, self.rays, self._margin = objective.growth_rate, objective.rays, 0.0
        self._likely = ambiguity.nearest
        for term in objective.terms if ambiguity.first_order else ():
            if isinstance(term, BlockTerm) and not term.stationary:
                rise, direction = _steepest_ray(term, x)
                if term.has_multipliers:
                    self._margin = PRICE_MARGIN[ambiguity.norm == 2]
                if rise > self.growth_rate * (1 + 1e-9):
                    self.rays = self.rays[:0]
                if rise >= self.growth_rate * (1 - 1e-9) and rise > 0:
                    self.growth_rate, self.rays = (
                        max(rise, self.growth_rate),
                        np.vstack([self.rays, 0 * ambiguity.scale]),
                    )
                    self.rays[-1, term.outcomes] = direction

    def at(self, price: float, thresholds: Floats, above: float = np.inf) -> Separation:
        """Rows are solved exactly if the worst trimming holds them, or if their score passes `above`."""
        objective, ambiguity = self.objective, self.ambiguity
        least = objective.risk.slopes[-1] * self.growth_rate * (1 + self._margin)
        price = max(price, least) if ambiguity.priced else 0.0
        destinations = np.zeros((len(objective.risk.slopes), 0, len(ambiguity.scale)))
        pools: list[dict[int, Floats]] = [{} for _ in objective.branch_terms]
        solved, new = np.arange(0), self._likely
        while len(new):
            solved, destinations = (
                np.append(solved, new),
                np.hstack([destinations, self._destinations(new, price, pools)]),
            )
            row_bounds = objective.row_bounds(self.x, price, thresholds, pools)
            scores = row_bounds.scores
            missing = np.setdiff1d(
                np.append(ambiguity.trimming(scores)[0], np.flatnonzero(scores > above)), solved
            )
            self._likely = ambiguity.trimming(scores, SPARE_ROWS + len(missing))[0]
            new = np.setdiff1d(np.append(self._likely, missing), solved) if len(missing) else missing
        bound, level = objective.bound(self.x, thresholds, row_bounds, self.excess)
        return Separation(bound, row_bounds.price, level, thresholds, row_bounds.values, solved, destinations)

    def _destinations(self, index: Ints, price: float, pools: list[dict[int, Floats]]) -> Floats:
        """The best destination of each branch and row. The multipliers found on the way join `pools`."""
        ambiguity = self.ambiguity
        destinations = np.tile(ambiguity.inside[index], (len(self.objective.risk.slopes), 1, 1))
        for branch_term, pool in zip(self.objective.branch_terms, pools, strict=True):
            term = branch_term.term
            if isinstance(term, BlockTerm) and not term.stationary:
                moves, found = _best_moves(term, self.x, index, price / branch_term.slope)
                pool |= {k: np.vstack([pool.get(k, each[:0]), each]) for k, each in found.items()}
                for branch in branch_term.branches:
                    destinations[branch][:, term.outcomes] = term.starts(index) + moves * term.scale
        return destinations


def worst_distribution(
    objective: WorstCaseObjective,
    x: Floats,
    excess: float,
    unit: float,
    hint: tuple[float, Floats] | None = None,
) -> tuple[Separation, WorstCase]:
    """The least upper bound found, and a distribution that comes as near to it as rounding allows.

    `unit` is the criterion's typical size. `hint` is a price and thresholds that are about right.
    """
    oracle, ambiguity = SeparationOracle(objective, x, excess), objective.ambiguity
    columns = _ColumnGeneration(oracle, unit)
    powered = ambiguity.higher_order
    settled = CONVERGED[ambiguity.conic]
    price, thresholds = hint or (columns.dual.price_unit, columns.weigh()[2])
    best, trust = None, 1e-4 if hint else 1.0
    for _ in range(MAX_ROUNDS):
        separation = oracle.at(price, thresholds)
        best = separation if best is None or separation.bound < best.bound else best
        fresh = columns.offer(separation)
        lower, asked, thresholds = columns.weigh()
        stuck = not fresh and asked == price and np.array_equal(thresholds, separation.thresholds)
        if best.bound - lower <= settled * max(abs(lower), 0.01 * unit) or stuck:
            break
        # A trust region: a price far below the right one sends rows absurdly far.
        centre = best.price or 1e-9 * columns.dual.price_unit
        price = float(np.clip(asked, centre / (1 + trust), centre * (1 + trust))) if powered else asked
        trust = min(trust * 8, 7.0) if price != asked else trust
    assert best is not None
    return best, columns.distribution()


class _ColumnGeneration:
    """An LP over the atoms found so far. It is posed as its dual, so the atoms' weights are its duals."""

    def __init__(self, oracle: SeparationOracle, unit: float) -> None:
        self.oracle, self.objective, self.ambiguity = oracle, oracle.objective, oracle.ambiguity
        self.x, self.unit, program = oracle.x, unit, Program()
        self.dual = DualVariables(program, self.objective, unit, oracle.excess)
        program.lower[self.dual.price] = (
            self.objective.risk.slopes[-1] * oracle.growth_rate / self.dual.price_unit
        )
        self.simplex = Simplex(program)
        self._seen: set[tuple[int, int, bytes]] = set()
        # For each batch of atoms: their constraints, rows, branches, outcomes and costs of moving.
        self._atoms: list[tuple[Ints, Ints, Ints, Floats, Floats]] = []
        self._enter(self.ambiguity.nearest)

    def _enter(self, index: Ints) -> None:
        self.dual.add_rows(index)
        for branch in range(len(self.objective.risk.slopes)):
            self._add(index, branch, self.ambiguity.inside[index])

    def offer(self, separation: Separation) -> bool:
        """Take the destinations as atoms. False if none is new."""
        count = len(self._seen)
        self._enter(separation.index[self.dual.surplus[separation.index] < 0])
        for branch, destinations in enumerate(separation.destinations):
            self._add(separation.index, branch, destinations)
        return len(self._seen) > count

    def _add(self, index: Ints, branch: int, destinations: Floats) -> None:
        ambiguity, transport = self.ambiguity, self.ambiguity.transport
        destinations = np.clip(destinations, transport.low, transport.high)
        atoms = [(row, branch, end.tobytes()) for row, end in zip(index.tolist(), destinations, strict=True)]
        new = np.array([key not in self._seen for key in atoms], dtype=bool)
        self._seen.update(atoms)
        index, destinations, losses = index[new], destinations[new], np.zeros(np.count_nonzero(new))
        for term in self.objective.terms:
            if isinstance(term, StageTerm):
                losses += term.values(self.x, index, 0.0, {})[0]
            else:
                losses += term.block.values(self.x, destinations).max(axis=0)
        travel = np.maximum(
            transport.cost(destinations - ambiguity.outcomes[index]) - ambiguity.entry_cost[index], 0.0
        )
        constraints = self.dual.cover(index, branch, losses, travel * ambiguity.priced)
        self._atoms.append((constraints, index, np.full(len(index), branch), destinations, travel))

    def weigh(self) -> tuple[float, float, Floats]:
        """What the worst weighting of the atoms is worth, and its price and thresholds."""
        optimum = self.simplex.solve()
        price, _, thresholds = self.dual.read(optimum.values)
        certain = float(self.objective.criterion.linear @ self.x)
        return optimum.bound / self.dual.weight_scale * self.unit + certain, price, thresholds

    def distribution(self) -> WorstCase:
        ambiguity = self.ambiguity
        constraints, index, branches, destinations, travel = (
            np.concatenate(each) for each in zip(*self._atoms, strict=True)
        )
        weights = self.simplex.duals()[constraints] / self.dual.weight_scale
        used = weights > NO_WEIGHT * ambiguity.cap[index]
        worst = WorstCase(index[used], weights[used] / weights[used].sum(), destinations[used], True)
        totals = np.bincount(worst.rows, worst.weights, len(ambiguity))
        spent = (
            worst.weights @ travel[used]
            + np.where(ambiguity.extra_distance > 0, totals, totals - ambiguity.cap)
            @ ambiguity.extra_distance
        )
        left = self.oracle.excess - float(spent)
        if left * self.oracle.growth_rate > 1e-11 * self.unit:
            worst = self._along_a_ray(worst, branches[used] == len(self.objective.risk.slopes) - 1, left)
        distinct, back = np.unique(np.column_stack([worst.rows, worst.outcomes]), axis=0, return_inverse=True)
        rows = ambiguity.index[distinct[:, 0].astype(np.intp)]
        return WorstCase(
            rows, np.bincount(back.ravel(), worst.weights).astype(float), distinct[:, 1:], worst.attained
        )

    def _along_a_ray(self, worst: WorstCase, in_tail: Flags, left: float) -> WorstCase:
        """Spend what is left of the budget on the atoms whose loss rises fastest, or else on one far atom."""
        criterion, ambiguity, growth_rate = self.objective.criterion, self.ambiguity, self.oracle.growth_rate
        atoms, rays = np.flatnonzero(in_tail), self.oracle.rays * ambiguity.scale
        before, probe = criterion.random_cost(self.x, worst.outcomes[atoms]), 1e-3 * ambiguity.typical_move
        for ray in rays:
            rises = criterion.random_cost(self.x, worst.outcomes[atoms] + probe * ray) - before
            on = rises >= growth_rate * probe * (1 - 1e-7)
            if (weight := worst.weights[atoms[on]].sum()) > 0 and left / weight <= self._distance_to_support(
                worst.outcomes[atoms[on]], ray
            ):
                outcomes = worst.outcomes.copy()
                outcomes[atoms[on]] += left / weight * ray
                gain = worst.weights[atoms[on]] @ (
                    criterion.random_cost(self.x, outcomes[atoms[on]]) - before[on]
                )
                if gain >= growth_rate * left * (1 - 1e-8):
                    return replace(worst, outcomes=outcomes)
        source = atoms[worst.weights[atoms].argmax()]
        room = self._distance_to_support(worst.outcomes[source, None], rays[0]) * (1 - 1e-12)
        share = min(left / min(room, FAR_AWAY * ambiguity.typical_move), worst.weights[source] / 2)
        weights, far = (
            np.append(worst.weights, share),
            worst.outcomes[source] + min(left / share, room) * rays[0],
        )
        weights[source] -= share
        return WorstCase(
            np.append(worst.rows, worst.rows[source]), weights, np.vstack([worst.outcomes, far]), False
        )

    def _distance_to_support(self, outcomes: Floats, ray: Floats) -> float:
        """How far all of these can go before they meet a side of the support that was left out as far."""
        support = self.ambiguity.transport.support()
        speeds = support.matrix @ ray
        ahead = speeds > 1e-7 * (np.abs(support.matrix) @ self.ambiguity.scale)
        return float((support.slacks(outcomes)[:, ahead] / speeds[ahead]).min(initial=np.inf))


def _best_moves(term: BlockTerm, x: Floats, index: Ints, price: float) -> tuple[Floats, dict[int, Floats]]:
    """For each row the scaled move of the term's outcomes; and for each piece, multipliers."""
    ambiguity, (slopes, intercepts) = term.ambiguity, term.block.at(x)
    starts, pool = term.starts(index), {}
    best, moves = np.full(len(index), -np.inf), np.zeros(starts.shape)
    for k, minima in enumerate(term.minima):
        own, multipliers = _moves_along(term, k, slopes[k] * term.scale, index, price)
        pool[k], destinations = term.cleaned(k, multipliers), starts + own * term.scale
        gain = destinations @ slopes[k] + intercepts[k] + minima.total(destinations)
        gain -= price * length(own, ambiguity.norm) ** ambiguity.p
        moves[gain > best] = own[gain > best]
        best = np.maximum(best, gain)
    return moves, pool


def _steepest_ray(term: BlockTerm, x: Floats) -> tuple[float, Floats]:
    """The fastest rise that a scaled move of the term's outcomes can keep up for ever, and its direction."""
    rise, direction = 0.0, np.zeros(len(term.scale))
    for k, slopes in enumerate(term.block.at(x)[0] * term.scale):
        minima, multiplier_slopes = term.minima[k], term.multiplier_slopes(k)
        ray = steepest_move(slopes, term.ambiguity.norm)
        if len(minima.groups) or (term.normals @ ray > 0).any():
            ray = _solve(term, k, slopes, np.zeros((1, len(multiplier_slopes))), 0.0, np.ones(1))[0][0]
        own = slopes @ ray + minima.least(multiplier_slopes[None, : len(minima.groups)] @ ray).sum()
        if own > max(rise, 1e-9 * np.abs(slopes).max()):
            rise, direction = float(own), ray
    return rise, direction


def _moves_along(term: BlockTerm, k: int, slopes: Floats, index: Ints, price: float) -> tuple[Floats, Floats]:
    """An affine piece moves in its steepest direction. Only a move out of the support needs a program."""
    ambiguity, minima, rates = term.ambiguity, term.minima[k], term.multiplier_values(k, index)
    steepness = length(slopes, DUAL_NORM[ambiguity.norm])
    if not ambiguity.priced:
        lengths = ambiguity.radii[index]
    else:
        lengths = np.full(
            len(index), best_distance(steepness, price, ambiguity.p) if ambiguity.p > 1 else 0.0
        )
    moves, multipliers = np.outer(lengths, steepest_move(slopes, ambiguity.norm)), np.zeros(rates.shape)
    options = len(minima.groups)
    unbounded = ambiguity.first_order and steepness > price and len(term.normals) > 0
    hard = np.flatnonzero(
        (moves @ term.normals.T > rates[:, options:]).any(axis=1) | unbounded | (options > 0)
    )
    rates[:, :options] -= minima.least(rates[:, :options])[:, minima.groups]
    for start in range(0, len(hard), ROWS_AT_ONCE):
        part = hard[start : start + ROWS_AT_ONCE]
        radii = None if ambiguity.priced else ambiguity.radii[index[part]]
        moves[part], multipliers[part] = _solve(term, k, slopes, rates[part], price, radii)
    return moves, multipliers


def _solve(
    term: BlockTerm, k: int, slopes: Floats, rates: Floats, price: float, radii: Floats | None
) -> tuple[Floats, Floats]:
    """One program for several rows. Each move is paid for at `price`, or is free within `radii`."""
    ambiguity, minima, multiplier_slopes, count = (
        term.ambiguity,
        term.minima[k],
        term.multiplier_slopes(k),
        len(rates),
    )
    options, p = len(minima.groups), ambiguity.p
    steep = float(np.abs([slopes, *multiplier_slopes[:options]]).max()) or price or 1.0
    unit = ambiguity.typical_move
    if radii is not None:
        unit = float(radii.max()) or unit
    elif p > 1:
        usual = max(
            float(best_distance(np.array(steep), price, p)), float(ambiguity.entry_cost.max()) ** (1 / p)
        )
        unit = min(usual, MAX_MOVE_UNIT * unit)
    program = Program()
    moves = program.variables(count * len(slopes), -np.inf, cost=np.tile(-slopes / steep, count)).reshape(
        count, -1
    )
    least = program.variables(count * len(minima.members), -np.inf, cost=-1.0).reshape(
        count, len(minima.members)
    )
    sizes = np.where(np.arange(len(multiplier_slopes)) < options, steep, 1.0)
    rows = program.rows((-rates / sizes / unit).ravel()).reshape(count, -1)
    program.put_matrix(
        rows.ravel(),
        moves.repeat(len(multiplier_slopes), axis=0),
        np.tile(multiplier_slopes / sizes[:, None], (count, 1)),
    )
    program.put(rows[:, :options].ravel(), least[:, minima.groups].ravel(), -1.0)
    if radii is not None:
        lengths = program.variables(count, upper=radii / unit)
    elif p == 1:
        lengths = program.variables(count, cost=price / steep)
    else:
        lengths, ones = program.variables(count), free(program, count)
        program.put(program.rows(np.ones(count), equal=True), ones, 1.0)
        costs = program.variables(count, cost=price * unit ** (p - 1) / steep)
        bound_products(program, costs, ones, 1 / p, lengths, 1.0)
    bound_norms(program, lengths, moves, ambiguity.norm)
    solver = InteriorPoint(program) if program.cones else Simplex(program)
    try:
        found = solver.solve().values[moves] * unit
    except NoOptimum:
        raise SolverError(
            "the solver found no worst move for some rows.\n"
            "Try ambiguity.scale: standard, or p: 1 with norm: 1."
        ) from None
    return found, solver.duals()[rows] * steep / sizes

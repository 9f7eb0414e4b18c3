"""The master program: a relaxation of the dual bound in `objective.py`, as an LP or a conic program.

Rows, pieces and cuts are added only once they are violated. Anything left out can only lower the bound, so
every solve gives a true lower bound on the optimum.
"""

from dataclasses import dataclass, field

import numpy as np

from drocli.model import DUAL_NORM, Flags, Floats, Ints
from drocli.solvers.backends import Cone, InteriorPoint, Program, Simplex
from drocli.solvers.general.objective import (
    BlockTerm,
    BranchTerm,
    Pool,
    RowBounds,
    StageTerm,
    Term,
    WorstCaseObjective,
)

# A term with up to this many pieces has them all written at once.
FEW_PIECES = 6
# Above the solvers' own tolerance, or a piece that is already written could be written again for ever.
VIOLATED = 2e-9
ROWS_PER_ROUND = 64
# One in this many rows beyond the worst trimming is also taken as likely to matter.
SPARE_PART = 6
# Cuts grow in number about as the square of the variables.
ROWS_PER_SQUARED_VARIABLE = 8
MIN_ROWS_FOR_CUTS = 30


class DualVariables:
    """The price, the level, the thresholds and each row's surplus above the level, as variables of a program.

    Costs are in units of `unit`. The bound is the program's objective, or else must fit in its row `limit`.
    """

    def __init__(
        self,
        program: Program,
        objective: WorstCaseObjective,
        unit: float,
        excess: float,
        limit: int | None = None,
        move_factor: float = 1.0,
    ) -> None:
        ambiguity = self.ambiguity = objective.ambiguity
        self.program, self.objective, self.unit, self.limit = program, objective, unit, limit
        # Weights near 1 suit the solvers' absolute tolerances better than weights near 1/m.
        self.weight_scale = min(1 / float(ambiguity.cap.min()), 1e4)
        # For p above 1, moves are about `move_unit` long. In these units the price is then near 1.
        self.move_unit = (
            move_factor * excess ** (1 / ambiguity.p) if ambiguity.higher_order else ambiguity.typical_move
        )
        self.slope_unit = unit / ambiguity.typical_move
        self.price_unit = self.slope_unit / self.move_unit ** (ambiguity.p - 1)
        least_price = objective.risk.slopes[-1] * objective.growth_rate / self.price_unit
        self.price = int(program.variables(1, least_price, np.inf if ambiguity.priced else 0.0)[0])
        # With one weighting the level is arbitrary, which an interior-point method dislikes.
        self.level = int(program.variables(1, *((0.0, 0.0) if ambiguity.fixed else (-np.inf, np.inf)))[0])
        self.thresholds = program.variables(len(objective.risk.weights), -np.inf)
        self.add_to_bound(np.array([self.level, *self.thresholds]), np.array([1.0, *objective.risk.weights]))
        self._budget = self.add_to_bound(np.array([self.price]), np.array([excess * self.price_unit / unit]))
        self.surplus = np.full(len(ambiguity), -1)

    def add_to_bound(self, variables: Ints, rates: Floats) -> Floats:
        """Add to the bound. Returns the coefficients as the program holds them."""
        rates = rates * self.weight_scale
        if self.limit is None:
            for variable, rate in zip(variables.tolist(), rates.tolist(), strict=True):
                self.program.cost[variable] = rate
        else:
            rates = -rates
            self.program.put(np.full(len(variables), self.limit), variables, rates)
        return rates

    def set_excess(self, excess: float, solver: Simplex | InteriorPoint) -> None:
        rate = excess * self.price_unit / self.unit * self.weight_scale
        if self.limit is None:
            solver.set_cost(self.price, rate)
            return
        self._budget[0] = -rate
        if isinstance(solver, Simplex):
            solver.set_coefficient(self.limit, self.price, -rate)

    def add_rows(self, index: Ints) -> None:
        """A row of the nearest trimming counts in full, unless transport is paid to replace it."""
        ambiguity, program = self.ambiguity, self.program
        extra = ambiguity.extra_distance[index]
        surplus = program.variables(len(index), np.where(ambiguity.full[index] | (extra < 0), -np.inf, 0.0))
        self.surplus[index] = surplus
        self.add_to_bound(surplus, ambiguity.cap[index])
        left_out = program.rows(np.zeros(np.count_nonzero(extra < 0)))
        program.put(left_out, surplus[extra < 0], 1.0)
        program.put(left_out, self.price, -extra[extra < 0] * self.price_unit / self.unit)

    def cover(self, index: Ints, branch: int, losses: Floats, travel: Floats) -> Ints:
        """Make each row's surplus cover a branch, at these losses and this extra cost of moving."""
        program, risk = self.program, self.objective.risk
        rows = program.rows(risk.slopes[branch] * losses / self.unit)
        program.put(rows, self.surplus[index], 1.0)
        distance = np.maximum(self.ambiguity.extra_distance[index], 0.0) + travel
        offsets = np.tile(-risk.offsets[branch], (len(index), 1))
        coefficients = np.column_stack([np.ones(len(index)), distance * self.price_unit / self.unit, offsets])
        program.put_matrix(rows, np.array([self.level, self.price, *self.thresholds]), coefficients)
        return rows

    def read(self, values: Floats) -> tuple[float, float, Floats]:
        """The price, the level and the thresholds, in the data's units."""
        price = max(0.0, float(values[self.price])) * self.price_unit
        return price, float(values[self.level]) * self.unit, values[self.thresholds] * self.unit


@dataclass
class _TermVariables:
    """`epigraph` has a variable for each row's value, and `piece_duals` each piece's multipliers and gain."""

    term: Term
    branches: tuple[int, ...]
    epigraph: Ints
    price: int
    written: Flags
    piece_duals: dict[int, list[Ints]] = field(default_factory=dict)


class RowGeneration:
    """Constraints for the rows, and for each of them the pieces, that have mattered so far.

    The decisions are the program's first variables, in `units`.
    """

    def __init__(self, dual: DualVariables, units: Floats) -> None:
        self.dual, self.objective, self.units = dual, dual.objective, units
        self.program, self.ambiguity = dual.program, dual.ambiguity
        used = np.flatnonzero(self.objective.criterion.linear)
        dual.add_to_bound(used, (self.objective.criterion.linear * units)[used] / dual.unit)
        self.likely = self.ambiguity.nearest
        self._states = [self._start(branch_term) for branch_term in self.objective.branch_terms]

    @property
    def index(self) -> Ints:
        return np.flatnonzero(self.dual.surplus >= 0)

    def _start(self, branch_term: BranchTerm) -> _TermVariables:
        term, program, price = branch_term.term, self.program, self.dual.price
        count = len(term.block.pieces) if isinstance(term, BlockTerm) else 0
        if not term.stationary and self.ambiguity.priced:
            price, row = program.variable(), program.rows(np.zeros(1), equal=True)
            program.put_matrix(row, np.array([price, self.dual.price]), np.array([[branch_term.slope, -1.0]]))
        written = np.zeros((count, len(self.ambiguity)), dtype=bool)
        state = _TermVariables(term, branch_term.branches, np.full(len(self.ambiguity), -1), price, written)
        if (
            isinstance(term, BlockTerm)
            and not (term.stationary or term.row_by_row)
            and self.ambiguity.first_order
        ):
            # Even a piece that no row lies on puts a floor under the price.
            state.piece_duals = {k: [self._add_piece_duals(term, k, price, 1)] for k in range(count)}
        return state

    def add_rows(self, index: Ints, guide: RowBounds | None = None) -> None:
        """`guide` has bounds on all rows, which say what pieces they are likely to need."""
        dual, slopes = self.dual, self.objective.risk.slopes
        dual.add_rows(index)
        covers = [
            dual.cover(index, b, np.zeros(len(index)), -self.ambiguity.entry_cost[index] * (slope > 0))
            for b, slope in enumerate(slopes)
        ]
        for position, state in enumerate(self._states):
            term = state.term
            state.epigraph[index] = free(self.program, len(index))
            for b in state.branches:
                self.program.put(covers[b], state.epigraph[index], -slopes[b])
            if isinstance(term, StageTerm):
                self._cover(state.epigraph[index], term.variables, term.tangents(index))
            elif term.row_by_row or len(state.written) <= FEW_PIECES:
                for k in range(len(state.written)):
                    self._write(term, state, k, index)
            else:
                likely = index % len(state.written)
                if guide:
                    likely = guide.pieces[position][:, index].argmax(axis=0)
                self._write_each(term, state, likely, index)

    def _cover(self, epigraph: Ints, variables: Ints, cuts: Floats) -> Ints:
        """Each of `epigraph` is at least its cut: coefficients of the `variables`, and then a constant."""
        rows = self.program.rows(cuts[:, -1] / self.dual.unit)
        self.program.put(rows, epigraph, 1.0)
        self.program.put_matrix(rows, variables, -cuts[:, :-1] * self.units[variables] / self.dual.unit)
        return rows

    def _write_each(self, term: BlockTerm, state: _TermVariables, pieces: Ints, index: Ints) -> None:
        for k in np.unique(pieces).tolist():
            self._write(term, state, k, index[pieces == k])

    def _write(self, term: BlockTerm, state: _TermVariables, k: int, index: Ints) -> None:
        """Let these rows use piece k."""
        ambiguity, dual, piece = self.ambiguity, self.dual, term.block.pieces[k]
        state.written[k, index] = True
        cuts = term.starts(index) @ piece[:-1] + piece[-1]
        if term.stationary:
            cuts[:, -1] += term.minima[k].total(term.starts(index))
            self._cover(state.epigraph[index], term.variables, cuts)
            return
        rows = self._cover(state.epigraph[index], term.variables, cuts)
        made = state.piece_duals.setdefault(k, [])
        if term.row_by_row or not made:
            made.append(self._add_piece_duals(term, k, state.price, len(index) if term.row_by_row else 1))
        rates = [term.multiplier_values(k, index) * self._multiplier_units(term, k)]
        if not ambiguity.priced:
            rates.append(ambiguity.radii[index, None] * dual.slope_unit)
        elif ambiguity.p > 1:
            rates.append(np.full((len(index), 1), dual.move_unit * dual.slope_unit))
        piece_duals = made[-1] if term.row_by_row else made[0][0]
        self.program.put_matrix(rows, piece_duals, -np.hstack(rates) / dual.unit)

    def _multiplier_units(self, term: BlockTerm, k: int) -> Floats:
        return np.repeat([1.0, self.dual.slope_unit], [len(term.minima[k].groups), len(term.normals)])

    def _add_piece_duals(self, term: BlockTerm, k: int, price: int, count: int) -> Ints:
        """`count` sets of variables: multipliers for piece k, and then its gain unless p is 1.

        With s the dual norm of the slopes net of the multipliers, p = 1 needs `s <= price`, a radius gains s
        per unit of length, and p > 1 gains `phi(q) * s^q / price^(q - 1)`.
        """
        program, ambiguity, minima = self.program, self.ambiguity, term.minima[k]
        shifts = term.multiplier_slopes(k) * self._multiplier_units(term, k)[:, None] / self.dual.slope_unit
        multipliers = program.variables(count * len(shifts)).reshape(count, len(shifts))
        shape = count, len(minima.members)
        groups = program.rows(np.ones(shape).ravel(), equal=True).reshape(shape)
        program.put(groups[:, minima.groups].ravel(), multipliers[:, : len(minima.groups)].ravel(), 1.0)
        slopes = term.block.pieces[k, :-1] * term.scale[:, None] / self.dual.slope_unit
        net = free(program, count, len(slopes))
        rows = program.rows(np.tile(slopes[:, -1], count), equal=True)
        program.put(rows, net.ravel(), 1.0)
        program.put_matrix(
            rows, term.variables, np.tile(-slopes[:, :-1] * self.units[term.variables], (count, 1))
        )
        program.put_matrix(rows, multipliers.repeat(len(slopes), axis=0), np.tile(-shifts.T, (count, 1)))
        prices = np.full(count, price)
        if ambiguity.first_order:
            bound_norms(program, prices, net, DUAL_NORM[ambiguity.norm])
            return multipliers
        gains = steepness = program.variables(count)
        bound_norms(program, steepness, net, DUAL_NORM[ambiguity.norm])
        if ambiguity.priced:
            gains, power = program.variables(count), 1 - 1 / ambiguity.p
            bound_products(program, gains, prices, power, steepness, ambiguity.transport.gain_factor**power)
        return np.column_stack([multipliers, gains])

    def pools(self, values: Floats) -> list[Pool]:
        """The multipliers in a solution of the program, for each `BranchTerm`."""
        pools: list[Pool] = []
        for state in self._states:
            term, pool = state.term, {}
            if isinstance(term, BlockTerm) and term.has_multipliers:
                for k, made in state.piece_duals.items():
                    units = self._multiplier_units(term, k)
                    pool[k] = term.cleaned(k, values[np.vstack(made)[:, : len(units)]] * units)
            pools.append(pool)
        return pools

    def rank(self, row_bounds: RowBounds) -> None:
        """Take the rows of the worst trimming, and some more, as those `likely` to matter."""
        spare = len(self.ambiguity.nearest) // SPARE_PART
        self.likely = self.ambiguity.trimming(row_bounds.scores, spare)[0]

    def grow(self, values: Floats, row_bounds: RowBounds, only_likely: bool = False) -> bool:
        """Write the pieces, and add the rows, that the bounds show to be missing. False if none are."""
        dual = self.dual
        over = (row_bounds.scores - dual.read(values)[1]) / dual.unit
        present, grown = dual.surplus >= 0, False
        active = np.flatnonzero(present & (over > VIOLATED))
        for state, pieces in zip(self._states, row_bounds.pieces, strict=True):
            epigraph = values[state.epigraph[active]]
            violation = pieces[:, active].max(axis=0) / dual.unit - epigraph
            short = active[violation > VIOLATED * (1 + np.abs(epigraph))]
            if isinstance(state.term, StageTerm):
                self._cover(state.epigraph[short], state.term.variables, state.term.tangents(short))
            else:
                best = pieces[:, short].argmax(axis=0)
                new = ~state.written[best, short]
                short = short[new]
                self._write_each(state.term, state, best[new], short)
            grown |= len(short) > 0
        absent = self.likely[~present[self.likely]] if only_likely else np.flatnonzero(~present)
        if missed := np.count_nonzero(over[absent] > VIOLATED):
            # Rows just under the level are likely to be next, and each round has a fixed cost.
            count = min(2 * missed + 4, max(ROWS_PER_ROUND, np.count_nonzero(present) // 2))
            self.add_rows(absent[np.argsort(-over[absent], kind="stable")[:count]], row_bounds)
        return grown or bool(missed)


class CuttingPlanes(RowGeneration):
    """Kelley's cutting planes, for many rows that never move and few decisions.

    A cut is what one trimming costs, with each row held to one piece and one branch. The level stands for the
    whole of the worst mean, so the program stays tiny. A newsvendor with a risk limit on 10,000 rows solves
    about six times faster this way than by `RowGeneration`.
    """

    def __init__(self, dual: DualVariables, units: Floats) -> None:
        super().__init__(dual, units)
        self.program.lower[dual.level], self.program.upper[dual.level] = -np.inf, np.inf
        self._terms = [term for term in self.objective.terms if isinstance(term, BlockTerm)]

    def add_rows(self, index: Ints, guide: RowBounds | None = None) -> None:
        """The nearest trimming on each branch keeps the price and the thresholds from running off."""
        rows, weights = self._trimming(self.ambiguity.scores(np.zeros(len(self.ambiguity)), 1.0))
        for branch in range(len(self.objective.risk.slopes)):
            pieces = [rows % len(term.block.pieces) for term in self._terms]
            self._write_cut(self._cut(rows, weights, np.full(len(rows), branch), pieces))

    def grow(self, values: Floats, row_bounds: RowBounds, only_likely: bool = False) -> bool:
        risk, dual = self.objective.risk, self.dual
        rows, weights = self._trimming(row_bounds.scores)
        pieces = [each[:, rows] for each in row_bounds.pieces]
        losses = sum(each.max(axis=0) for each in pieces)
        branches = (np.outer(losses, risk.slopes) + risk.offsets @ dual.read(values)[2]).argmax(axis=1)
        cut = self._cut(rows, weights, branches, [each.argmax(axis=0) for each in pieces])
        if cut[-1] - cut[:-1] @ values[self._columns] <= VIOLATED:
            return False
        self._write_cut(cut)
        return True

    @property
    def _columns(self) -> Ints:
        return np.array([*range(len(self.units)), self.dual.level, self.dual.price, *self.dual.thresholds])

    def _trimming(self, scores: Floats) -> tuple[Ints, Floats]:
        rows = self.ambiguity.trimming(scores)[0]
        weights = self.ambiguity.cap[rows]
        weights[-1] = 1 - weights[:-1].sum()
        return rows, weights

    def _cut(self, rows: Ints, weights: Floats, branches: Ints, pieces: list[Ints]) -> Floats:
        """The coefficients of the columns, and last the right-hand side."""
        ambiguity, risk, dual = self.ambiguity, self.objective.risk, self.dual
        rates, risk_weights = np.zeros(len(self.units) + 1), weights * risk.slopes[branches]
        for term, chosen in zip(self._terms, pieces, strict=True):
            starts = term.starts(rows)
            for k in np.unique(chosen).tolist():
                own = risk_weights * (chosen == k)
                rates[np.append(term.variables, -1)] += (
                    np.append(own @ starts, own.sum()) @ term.block.pieces[k]
                )
                rates[-1] += own @ term.minima[k].total(starts)
        extra = ambiguity.extra_distance
        distance = weights @ extra[rows] - ambiguity.cap @ np.minimum(extra, 0.0)
        decided, offsets = -rates[:-1] * self.units / dual.unit, -weights @ risk.offsets[branches]
        return np.array(
            [*decided, 1.0, distance * dual.price_unit / dual.unit, *offsets, rates[-1] / dual.unit]
        )

    def _write_cut(self, cut: Floats) -> None:
        self.program.put_matrix(self.program.rows(cut[-1:]), self._columns, cut[None, :-1])


def suits_cuts(objective: WorstCaseObjective, variables: int) -> bool:
    if len(objective.ambiguity.nearest) < max(MIN_ROWS_FOR_CUTS, ROWS_PER_SQUARED_VARIABLE * variables**2):
        return False
    return all(isinstance(term, BlockTerm) and term.stationary for term in objective.terms)


def free(program: Program, *shape: int) -> Ints:
    return program.variables(int(np.prod(shape)), lower=-np.inf).reshape(shape)


def bound_norms(program: Program, bounds: Ints, vectors: Ints, norm: float) -> None:
    """Require the norm of each row of `vectors` to be at most its bound."""
    count, size = vectors.shape
    if norm == 2 and size > 1:
        program.cones += [Cone(tuple(members)) for members in np.column_stack([bounds, vectors]).tolist()]
        return
    summed = norm == 1 and size > 1
    sizes = program.variables(vectors.size) if summed else bounds.repeat(size)
    for sign in (1.0, -1.0):
        rows = program.rows(np.zeros(vectors.size))
        program.put(rows, sizes, 1.0)
        program.put(rows, vectors.ravel(), sign)
    if summed:
        totals = program.rows(np.zeros(count))
        program.put(totals, bounds, 1.0)
        program.put(totals.repeat(size), sizes, -1.0)


def bound_products(
    program: Program, first: Ints, second: Ints, power: float, least: Ints, factor: float
) -> None:
    """Require `first^power * second^(1 - power) >= factor * least`, elementwise."""
    count = len(first)
    # A rotated second-order cone solves more surely than a power cone.
    square = power == 0.5
    scaled, rows = program.variables(count), program.rows(np.zeros(count), equal=True)
    program.put(rows, scaled, 1.0)
    program.put(rows, least, -factor * (2 if square else 1))
    if square:
        pair = free(program, 2, count)
        for side, sign in zip(pair, (1.0, -1.0), strict=True):
            rows = program.rows(np.zeros(count), equal=True)
            program.put(rows, side, 1.0)
            program.put(rows, first, -1.0)
            program.put(rows, second, -sign)
        first, second = pair
    triples = np.column_stack([first, second, scaled]).tolist()
    program.cones += [Cone(tuple(members), None if square else power) for members in triples]

"""One criterion's share of the program: its rows so far, and for each of them the pieces so far.

Anything left out can only lower the criterion, so every solve gives a true lower bound.
"""

from dataclasses import dataclass, field

import numpy as np

from drocli.model import (
    DUAL_NORM,
    Flags,
    Floats,
    Ints,
)
from drocli.solvers.general.cones import bound_norms, bound_products, free
from drocli.solvers.general.exposure import Ceiling, Lane
from drocli.solvers.general.hinges import Hinges
from drocli.solvers.general.terms import BlockTerm, Pool, StageTerm

# A term with up to this many pieces has them all written at once.
FEW_PIECES = 6
# Above the solvers' own tolerance, or a piece that is already written could be written again for ever.
VIOLATED = 2e-9
ROWS_A_ROUND = 64
SPARE_PART = 6


@dataclass
class _LaneState:
    """`tops` has the variable for each row's value. `gadgets` has each piece's multipliers and gain."""

    tops: Ints
    price: int
    written: Flags
    gadgets: dict[int, list[Ints]] = field(default_factory=dict)


class GoalProgram:
    """The decisions are the program's first variables, in `units`."""

    def __init__(self, hinges: Hinges, units: Floats) -> None:
        self.hinges, self.exposure, self.units = hinges, hinges.exposure, units
        self.program, self.terrain = hinges.program, hinges.terrain
        used = np.flatnonzero(self.exposure.criterion.linear)
        hinges.charge(used, (self.exposure.criterion.linear * units)[used] / hinges.unit)
        self.likely = self.terrain.nearest
        self._states = [self._start(lane) for lane in self.exposure.lanes]

    @property
    def index(self) -> Ints:
        return np.flatnonzero(self.hinges.surplus >= 0)

    def _start(self, lane: Lane) -> _LaneState:
        term, program, price = lane.term, self.program, self.hinges.price
        count = len(term.block.pieces) if isinstance(term, BlockTerm) else 0
        if not term.still and self.terrain.priced:
            price, row = program.variable(), program.rows(np.zeros(1), equal=True)
            program.put_matrix(row, np.array([price, self.hinges.price]), np.array([[lane.slope, -1.0]]))
        state = _LaneState(
            np.full(len(self.terrain), -1), price, np.zeros((count, len(self.terrain)), dtype=bool)
        )
        if (
            isinstance(term, BlockTerm)
            and not (term.still or term.row_by_row)
            and self.terrain.priced
            and self.terrain.p == 1
        ):
            # Even a piece that no row lies on puts a floor under the price.
            state.gadgets = {k: [self._gadgets(term, k, price, 1)] for k in range(count)}
        return state

    def add_rows(self, index: Ints, guide: Ceiling | None = None) -> None:
        """`guide` is a ceiling on all rows, which says what pieces they are likely to need."""
        hinges, slopes = self.hinges, self.exposure.risk.slopes
        hinges.add_rows(index)
        covers = [
            hinges.cover(index, b, np.zeros(len(index)), -self.terrain.way_in[index] * (slope > 0))
            for b, slope in enumerate(slopes)
        ]
        for place, (lane, state) in enumerate(zip(self.exposure.lanes, self._states, strict=True)):
            term, state.tops[index] = lane.term, free(self.program, len(index))
            for b in lane.branches:
                self.program.put(covers[b], state.tops[index], -slopes[b])
            if isinstance(term, StageTerm):
                self._cover(state.tops[index], term.variables, term.tangents(index))
            elif term.row_by_row or len(state.written) <= FEW_PIECES:
                for k in range(len(state.written)):
                    self._write(term, state, k, index)
            else:
                likely = guide.pieces[place][:, index].argmax(axis=0) if guide else index % len(state.written)
                self._write_each(term, state, likely, index)

    def _cover(self, tops: Ints, variables: Ints, lines: Floats) -> Ints:
        """Each top is at least its line, which holds coefficients of the `variables` and then a constant."""
        rows = self.program.rows(lines[:, -1] / self.hinges.unit)
        self.program.put(rows, tops, 1.0)
        self.program.put_matrix(rows, variables, -lines[:, :-1] * self.units[variables] / self.hinges.unit)
        return rows

    def _write_each(self, term: BlockTerm, state: _LaneState, pieces: Ints, index: Ints) -> None:
        for k in np.unique(pieces).tolist():
            self._write(term, state, k, index[pieces == k])

    def _write(self, term: BlockTerm, state: _LaneState, k: int, index: Ints) -> None:
        """Let these rows use piece k."""
        terrain, hinges, piece = self.terrain, self.hinges, term.block.pieces[k]
        state.written[k, index] = True
        lines = term.starts(index) @ piece[:-1] + piece[-1]
        if term.still:
            lines[:, -1] += term.minima[k].total(term.starts(index))
            self._cover(state.tops[index], term.variables, lines)
            return
        rows = self._cover(state.tops[index], term.variables, lines)
        made = state.gadgets.setdefault(k, [])
        if term.row_by_row or not made:
            made.append(self._gadgets(term, k, state.price, len(index) if term.row_by_row else 1))
        rates = [term.rates(k, index) * self._multiplier_units(term, k)]
        if not terrain.priced:
            rates.append(terrain.reach[index, None] * hinges.slope_unit)
        elif terrain.p > 1:
            rates.append(np.full((len(index), 1), hinges.stride * hinges.slope_unit))
        gadgets = made[-1] if term.row_by_row else made[0][0]
        self.program.put_matrix(rows, gadgets, -np.hstack(rates) / hinges.unit)

    def _multiplier_units(self, term: BlockTerm, k: int) -> Floats:
        return np.repeat([1.0, self.hinges.slope_unit], [len(term.minima[k].groups), len(term.normals)])

    def _gadgets(self, term: BlockTerm, k: int, price: int, count: int) -> Ints:
        """`count` lines of variables: multipliers for piece k, and then its gain unless p is 1."""
        program, terrain, minima = self.program, self.terrain, term.minima[k]
        tilts = term.tilts(k) * self._multiplier_units(term, k)[:, None] / self.hinges.slope_unit
        multipliers = program.variables(count * len(tilts)).reshape(count, len(tilts))
        groups = program.rows(np.ones(count * len(minima.members)), equal=True).reshape(
            count, len(minima.members)
        )
        program.put(groups[:, minima.groups].ravel(), multipliers[:, : len(minima.groups)].ravel(), 1.0)
        slopes = term.block.pieces[k, :-1] * term.scale[:, None] / self.hinges.slope_unit
        net = free(program, count, len(slopes))
        rows = program.rows(np.tile(slopes[:, -1], count), equal=True)
        program.put(rows, net.ravel(), 1.0)
        program.put_matrix(
            rows, term.variables, np.tile(-slopes[:, :-1] * self.units[term.variables], (count, 1))
        )
        program.put_matrix(rows, multipliers.repeat(len(slopes), axis=0), np.tile(-tilts.T, (count, 1)))
        prices = np.full(count, price)
        if terrain.priced and terrain.p == 1:
            bound_norms(program, prices, net, DUAL_NORM[terrain.norm])
            return multipliers
        gains = steepness = program.variables(count)
        bound_norms(program, steepness, net, DUAL_NORM[terrain.norm])
        if terrain.priced:
            gains, power = program.variables(count), 1 - 1 / terrain.p
            bound_products(program, gains, prices, power, steepness, terrain.transport.gain_factor**power)
        return np.column_stack([multipliers, gains])

    def pools(self, values: Floats) -> list[Pool]:
        """The multipliers in a solution of the program, for each lane."""
        pools: list[Pool] = []
        for lane, state in zip(self.exposure.lanes, self._states, strict=True):
            term, pool = lane.term, {}
            if isinstance(term, BlockTerm) and term.has_multipliers:
                for k, made in state.gadgets.items():
                    units = self._multiplier_units(term, k)
                    pool[k] = term.cleaned(k, values[np.vstack(made)[:, : len(units)]] * units)
            pools.append(pool)
        return pools

    def rank(self, ceiling: Ceiling) -> None:
        """Take the rows of the ceiling's worst trimming, and some more, as those `likely` to matter."""
        spare = len(self.terrain.nearest) // SPARE_PART
        self.likely = self.terrain.trimming(self.terrain.keys(ceiling.values, ceiling.price), spare)[0]

    def grow(self, values: Floats, ceiling: Ceiling, only_likely: bool = False) -> bool:
        """Write the pieces, and add the rows, that the ceiling shows to be missing. False if none are."""
        hinges = self.hinges
        over = (self.terrain.keys(ceiling.values, ceiling.price) - hinges.read(values)[1]) / hinges.unit
        present, grown = hinges.surplus >= 0, False
        active = np.flatnonzero(present & (over > VIOLATED))
        for lane, state, pieces in zip(self.exposure.lanes, self._states, ceiling.pieces, strict=True):
            tops = values[state.tops[active]]
            short = active[pieces[:, active].max(axis=0) / hinges.unit - tops > VIOLATED * (1 + np.abs(tops))]
            if isinstance(lane.term, StageTerm):
                self._cover(state.tops[short], lane.term.variables, lane.term.tangents(short))
            else:
                best = pieces[:, short].argmax(axis=0)
                new = ~state.written[best, short]
                short = short[new]
                self._write_each(lane.term, state, best[new], short)
            grown |= len(short) > 0
        absent = self.likely[~present[self.likely]] if only_likely else np.flatnonzero(~present)
        if missed := np.count_nonzero(over[absent] > VIOLATED):
            # Rows just under the level are likely to be next, and each round has a fixed cost.
            count = min(2 * missed + 4, max(ROWS_A_ROUND, np.count_nonzero(present) // 2))
            self.add_rows(absent[np.argsort(-over[absent], kind="stable")[:count]], ceiling)
        return grown or bool(missed)

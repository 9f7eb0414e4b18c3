"""The ambiguity set at one budget, and the checks that a recourse exists all over it.

The set holds each distribution in the context and the support that is within the transport budget of some
trimming of the rows. Row i may weigh up to `cap_i`, pays d_i to bring its features into the context, and pays
`||move||^p` to move its outcomes. With a radius instead of a budget, each row moves that far for free.
"""

from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np

from drocli.errors import InfeasibleError, InputError
from drocli.model import (
    DUAL_NORM,
    SLACK_ADVICE,
    SUM_ROUNDING,
    Decisions,
    Floats,
    Ints,
    Loss,
    PolytopeTransport,
    Problem,
    SecondStage,
    SupportConstraints,
    Transport,
    length,
)
from drocli.solvers.backends import NoOptimum, Program, add_decisions, solve_primal
from drocli.solvers.checks import CONIC_TOLERANCE, LINEAR_TOLERANCE, explain, is_feasible

# A side of the support this many spreads away (to the power 1/p) changes the worst case by under a millionth.
FAR_SIDE = 1e7
ROUNDING = 1e-9


class AmbiguitySet:
    """The rows that can carry weight. It is the same for every positive excess, unless each row has a radius.

    `index` gives each row's position in the problem. `extra_distance` is its d_i less that of the last row of
    the nearest trimming. A `full` row has its whole cap in every trimming that the budget allows.
    Moves start from `outcomes`, whose nearest points in the support are `inside`, at a cost of `entry_cost`.
    With `fixed` caps there is only one weighting, and if `frozen` no outcome can move.
    """

    def __init__(self, problem: Problem, excess: float) -> None:
        rows, transport = problem.rows, problem.model.transport
        self.radius, self.p, self.scale = problem.radius(excess), transport.p, transport.scale
        self.norm = transport.norm if len(self.scale) > 1 else 1.0
        self.spread, self.transport = problem.model.spread, transport
        self.index = np.arange(len(rows)) if self.radius is None else np.flatnonzero(rows.side <= 0)
        self.cap, outcomes = rows.cap[self.index], rows.outcomes[self.index]
        self.fixed = bool(self.cap.sum() < 1 + SUM_ROUNDING)
        if self.fixed:
            self.cap = self.cap / self.cap.sum()
        self.full = (rows.side[self.index] < 0) & (self.radius is not None) | self.fixed
        self.extra_distance = (
            rows.distance - rows.edge if self.priced and not self.fixed else np.zeros(len(self.cap))
        )
        self.inside = transport.clip(outcomes)
        self.frozen = self.radius == 0 and self._unique_projection(outcomes)
        self.outcomes = self.inside if self.frozen else self._starts(outcomes, transport)
        self.entry_cost = transport.cost(self.inside - self.outcomes)
        moving = self.scale > 0
        # The scaled length of a typical move.
        self.typical_move = float((self.spread[moving] / self.scale[moving]).max(initial=0.0)) or 1.0
        self.support = self._near_support()

    def __len__(self) -> int:
        return len(self.cap)

    @property
    def priced(self) -> bool:
        """Whether the budget pays for moves."""
        return self.radius is None

    @property
    def first_order(self) -> bool:
        """Whether a move costs its length. Then a row either stays, or moves until something stops it."""
        return self.priced and self.p == 1

    @property
    def higher_order(self) -> bool:
        """Whether a move costs a power above 1 of its length."""
        return self.priced and self.p > 1

    @property
    def conic(self) -> bool:
        return not self.frozen and (self.higher_order or self.norm == 2)

    @property
    def tolerance(self) -> float:
        return CONIC_TOLERANCE if self.conic else LINEAR_TOLERANCE

    @property
    def additive(self) -> bool:
        """Whether the gains of separate outcomes add up."""
        return self.frozen or self.norm == (self.p if self.priced else np.inf)

    @cached_property
    def radii(self) -> Floats:
        """How far each row may move for free."""
        return np.maximum(self.radius or 0.0, self.entry_cost ** (1 / self.p) * (1 + 1e-10))

    @cached_property
    def nearest(self) -> Ints:
        """The rows of the nearest trimming, and one more."""
        return self.trimming(np.where(self.full, np.inf, -self.extra_distance), 1)[0]

    def trimming(self, scores: Floats, spare: int = 0) -> tuple[Ints, float]:
        """The rows with the highest scores until their caps reach 1, and `spare` more; and the last score."""
        order = np.argsort(-scores, kind="stable")
        last = min(int(self.cap[order].cumsum().searchsorted(1 - SUM_ROUNDING)), len(order) - 1)
        return order[: last + 1 + spare], float(scores[order[last]])

    def scores(self, values: Floats, price: float) -> Floats:
        """`value_i - price * d_i`: the worst trimming takes the rows in this order."""
        return np.where(self.full, np.inf, values - price * self.extra_distance)

    def worst_mean(self, values: Floats, price: float) -> tuple[float, float]:
        """The largest mean score over all trimmings, and the level (theta) that attains it."""
        level = self.trimming(self.scores(values, price))[1]
        level = level if level < np.inf else float(values.min())
        return self.mean_at(values, price, level), level

    def mean_at(self, values: Floats, price: float, level: float) -> float:
        """`level + sum_i cap_i * max(0, score_i - level)`, an upper bound on the largest mean score.

        The nearest trimming's own cost is refunded row by row, so that nothing large cancels.
        """
        travel_cost = price * self.extra_distance
        surplus = np.maximum(values - level - np.maximum(travel_cost, 0.0), np.minimum(travel_cost, 0.0))
        return level + float(self.cap @ np.where(self.full & (not self.priced), values - level, surplus))

    def _unique_projection(self, outcomes: Floats) -> bool:
        """Whether each row has just one nearest point in the support."""
        cornered = isinstance(self.transport, PolytopeTransport) or self.norm == np.inf
        return self.norm == 2 or not cornered or np.array_equal(outcomes, self.inside)

    def _starts(self, outcomes: Floats, transport: Transport) -> Floats:
        """Where moves are priced from: inside the box, unless entering it and moving on interact."""
        if not transport.boxed:
            return outcomes
        boxed = np.clip(outcomes, transport.low, transport.high)
        return boxed if self.p == self.norm == 1 else np.where(self.scale > 0, outcomes, boxed)

    def _near_support(self) -> SupportConstraints:
        """Far sides would ruin the scaling. Without them the certificate is still an upper bound."""
        support = self.transport.support()
        sizes = length(support.matrix * self.scale, np.inf)
        far = max(FAR_SIDE ** (1 / self.p), 1e3) * self.typical_move + (self.radius or 0.0)
        near = (sizes > 0) & (support.slacks(self.outcomes).min(axis=0) < far * sizes) & (not self.frozen)
        labels = tuple(compress(support.labels, near))
        return SupportConstraints(support.matrix[near], support.rhs[near], labels)


def require_recourse(stage: SecondStage, decisions: Decisions, ambiguity: AmbiguitySet) -> None:
    """Require relatively complete recourse: no feasibility cut is above 0 at any decision and outcome."""
    if stage.rays is None:
        raise InputError(
            "problem.recourse has too many ways to be infeasible to rule them all out.\n" + SLACK_ADVICE
        )
    for ray, cut, by_decisions in zip(
        stage.rays, stage.feasibility_cuts, _by_decisions(stage, decisions), strict=True
    ):
        terms = [cut[-1, -1], by_decisions, _highest_outcomes(stage, cut[:-1, -1], ambiguity)]
        terms += [
            _highest_product(stage, i, j, cut[i, j], decisions, ambiguity)
            for i, j in np.argwhere(cut[:-1, :-1]).tolist()
        ]
        if (most := sum(terms)) == np.inf or most > ROUNDING * np.abs(terms).sum():
            remedies = ["limit the decisions"] if cut[:, :-1].any() else []
            if cut[:-1].any():
                remedies.append("limit the outcomes with ambiguity.support")
            cause = "some outcomes" if cut[:-1].any() else "some decisions" if remedies else "any outcome"
            raise InfeasibleError(
                f"at {cause} no recourse meets {stage.named(ray != 0)}, so the worst cost can be infinite.\n"
                + SLACK_ADVICE
                + (f" Or {' and '.join(remedies)}." if remedies else "")
            )


@lru_cache(maxsize=16)
def _by_decisions(stage: SecondStage, decisions: Decisions) -> list[float]:
    """For each feasibility cut, the most that the decisions alone can add to it."""
    return [_highest_decisions(stage, cut[-1, :-1], decisions) for cut in stage.feasibility_cuts]


def _highest_decisions(stage: SecondStage, rates: Floats, decisions: Decisions) -> float:
    if not rates.any():
        return 0.0
    cost, program, size = np.zeros(len(decisions.lower)), Program(), float(np.abs(rates).max())
    cost[stage.variables] = -rates / size
    add_decisions(program, replace(decisions, integer=np.zeros(len(cost), dtype=bool)), cost)
    try:
        return -solve_primal(program).bound * size
    except NoOptimum:
        if not is_feasible(decisions):
            raise explain(decisions) from None
        return np.inf


def _highest_outcomes(stage: SecondStage, rates: Floats, ambiguity: AmbiguitySet) -> float:
    """The maximum of `rates @ y` over the outcomes that some distribution of the set can reach."""
    direction = np.zeros(len(ambiguity.scale))
    direction[stage.outcomes] = rates
    slopes, at_rows = direction * ambiguity.scale, ambiguity.outcomes @ direction
    if ambiguity.frozen or not slopes.any():
        return float(at_rows.max())
    within_radius = np.inf
    if not ambiguity.priced:
        within_radius = (at_rows + ambiguity.radii * length(slopes, DUAL_NORM[ambiguity.norm])).max()
    support, size, program = ambiguity.transport.support(), float(np.abs(slopes).max()), Program()
    moves = program.variables(len(direction), -np.inf, cost=-slopes / size)
    program.put_matrix(
        program.rows(-np.maximum(support.slacks(ambiguity.inside[0]), 0.0)),
        moves,
        -support.matrix * ambiguity.scale,
    )
    try:
        end = ambiguity.inside[0] + solve_primal(program).values * ambiguity.scale
    except NoOptimum:
        return float(within_radius)
    # A side at 0 must give exactly 0, whatever the move there rounded to.
    end = np.where(np.abs(end) < ROUNDING * np.abs(ambiguity.inside[0]), 0.0, end)
    return min(float(within_radius), float(direction @ end))


def _highest_product(
    stage: SecondStage,
    outcome: int,
    variable: int,
    rate: float,
    decisions: Decisions,
    ambiguity: AmbiguitySet,
) -> float:
    """An upper bound on `rate * y * x`, from the range of each."""
    y, x = np.eye(len(stage.outcomes))[outcome], np.eye(len(stage.variables))[variable]
    ys = [sign * _highest_outcomes(stage, sign * y, ambiguity) for sign in (1, -1)]
    xs = [sign * _highest_decisions(stage, sign * x, decisions) for sign in (1, -1)]
    return max(rate * a * b if a and b else 0.0 for a in ys for b in xs)


def require_far_bounds_idle(loss: Loss, x: Floats, outcomes: Floats) -> None:
    """The recourse bounds that were left out as far must not change the cost at the extreme rows."""
    full, near = loss.with_far_bounds.recourse if loss.with_far_bounds else None, loss.recourse
    if full is None or near is None:
        return
    extremes = outcomes[np.union1d(outcomes.argmin(axis=0), outcomes.argmax(axis=0))]
    bounded, free = [stage.optima(stage.at(stage.rhs, x, extremes))[0] for stage in (full, near)]
    if not np.allclose(bounded, free, 1e-6, 1e-6 * np.abs(free).max()):
        far = full.named(np.array([label not in near.labels for label in full.labels]))
        raise InputError(
            f"the recourse reaches {far}, which is too far beyond the outcomes to solve for.\n"
            "Use limits near the largest decisions that you would accept."
        )

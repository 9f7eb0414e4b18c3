"""Checks on a result's decision, certificate and worst case. The decision is never solved for.

A piecewise-linear loss is checked by arithmetic alone. With recourse, risk limits, concave terms or support
constraints, the second stages and the multipliers of each row come from small programs.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from drocli.audit.dual import dual_bound, losses_after_moves
from drocli.audit.findings import ARITHMETIC, SOLVER, Check, near
from drocli.audit.saved import Saved, SavedLimit, SavedRecourse
from drocli.data import Series, region_names
from drocli.errors import DrotrimmError
from drocli.model import (
    CompactObjective,
    Criterion,
    Floats,
    Ints,
    Loss,
    Model,
    RiskLimit,
    support_relaxations,
)
from drocli.names import Names
from drocli.policy.solve import PreparedProblem, landing_of, lengths_of_moves

if TYPE_CHECKING:
    from drocli.solvers.verification import DualBound

# The worst case's expected cost may miss the certificate by this share.
WORST_CASE_TOLERANCE = 1e-5
# The solver tidies each decision by up to this share of its size, after it has found the certificate.
ROUNDING = 1e-13
LIMIT_FIELDS = """
    limits.of limits.tail limits.at_most limits.value limits.binding limits.multipliers
    limits.worst_case.atoms
"""


def check_certificate(prepared: PreparedProblem, saved: Saved) -> Iterator[Check]:
    loss = prepared.formulation.problem.model.loss
    if not loss.is_general:
        yield from _Audit(prepared, saved).checks()
        return
    audit = _GeneralAudit(prepared, saved, loss.objective)
    try:
        checks = list(audit.checks())
        yield from checks
        if not checks[0].passed:
            return
        if loss.recourse is not None or saved.recourse is not None:
            yield _check_recourse(audit, loss, saved.recourse or [])
        if len(saved.limits or []) != len(loss.limits):
            yield Check("the limits are those of the spec", False, f"it has {len(loss.limits)}", "limits")
            return
        for index, (limit, own) in enumerate(zip(loss.limits, saved.limits or [], strict=True), 1):
            yield from _check_risk_limit(f"limit {index}", limit, own, audit)
    except DrotrimmError as error:
        yield Check("the loss can be evaluated", False, str(error).split("\n")[0])


class _Audit:
    """The checks for a piecewise-linear loss. `x` is the saved decision, then its helper variables."""

    def __init__(self, prepared: PreparedProblem, saved: Saved) -> None:
        self.prepared = prepared
        self.saved = saved
        self.training = prepared.training
        self.problem = prepared.formulation.problem
        self.model = self.problem.model
        self.x = np.array(
            [saved.decision.get(name, np.nan) for name in self.model.decisions.names]
            + saved.multipliers.helpers
        )

    def checks(self) -> Iterator[Check]:
        decisions = self.model.decisions
        if len(self.x) != len(decisions.lower) or self.saved.decision.keys() != set(decisions.names):
            yield Check("the decision is feasible", False, "its names are not those of the spec")
            return
        yield self._feasible()
        yield self._upper_bound()
        yield self._multipliers()
        atoms = self._atoms()
        if atoms is None:
            yield Check(
                "the worst case is a trimming", False, "its atoms name rows or columns that are not used"
            )
            return
        indices, weights, outcomes, landing = atoms
        yield self._trimming(indices, weights)
        yield self._in_context(indices, outcomes, landing)
        yield self._in_budget(indices, weights, outcomes, landing)
        yield self._attains_certificate(weights, outcomes)
        yield self._moves(indices, outcomes)

    @property
    def _small_cost(self) -> float:
        """A hundredth of what the loss swings by, as the scale for a certificate near 0."""
        return 1e-2 * self.model.swing(self.x)

    @property
    def _rounding_cost(self) -> float:
        """What rounding the decision can do to its cost. Cash or a perfect hedge has no other scale."""
        size, spread = self._typical_size() or 1.0, self.model.spread
        return ROUNDING * max(
            float(((slopes[..., :-1].sum(axis=2) * size + slopes[..., -1]) * spread[each.outcomes]).max())
            for each in self.model.loss.blocks
            for slopes in [np.abs(each.pieces[:, :-1])]
        )

    def _feasible(self) -> Check:
        # The first release left a conic solver's rounding in the weights that it did not hold.
        residue = SOLVER if self.saved.by_first_release else 0.0
        broken = self.model.decisions.broken(self.x, SOLVER, self._typical_size(), residue)
        named = next((label for label in broken if label), "the saved helper variables")
        detail = f"it breaks {named}" if broken else "every limit holds"
        return Check("the decision is feasible", not broken, detail, "decision multipliers.helpers")

    def _typical_size(self) -> float:
        return float(np.abs(self.x[: len(self.model.decisions.names)]).max())

    def _upper_bound(self) -> Check:
        certificate = self.saved.certificate
        size = max(abs(certificate), self._small_cost)
        # The solver's own sum cancels terms as large as the price times the budget.
        rounding = min(
            1e-14 * (self.saved.multipliers.price or 0.0) * self.prepared.budget.total, SOLVER * size
        )
        # A bound found without the far sides of the support holds with them too, and rounds less.
        for relaxed in support_relaxations(self.problem):
            bound = self._bound(relaxed.model)
            if passed := bound <= certificate + ARITHMETIC * size + rounding + self._rounding_cost:
                break
        detail = f"the bound is {bound:.10g}, the certificate {certificate:.10g}"
        return Check("the certificate is an upper bound", passed, detail, "certificate")

    def _multipliers(self) -> Check:
        name, fields = "the multipliers give the certificate", "multipliers.price multipliers.level"
        price, level = self.saved.multipliers.price, self.saved.multipliers.level
        if self.problem.radius(self.prepared.above_minimum) is not None:
            return Check(name, price is None and level is None, "this budget needs none", fields)
        if price is None or level is None:
            return Check(name, False, "the price or the level is missing", fields)
        certificate, total = self.saved.certificate, self.prepared.budget.total
        # The level cancels a term as large as the price times the distance of the trimming's edge.
        slack = SOLVER * max(abs(certificate), self._small_cost)
        slack += 1e-13 * price * max(total, self.problem.rows.edge) + self._rounding_cost
        for relaxed in support_relaxations(self.problem):
            value = self._objective(relaxed.model, price, level)
            if passed := value <= certificate + slack:
                break
        return Check(name, passed, f"at the saved price and level the bound is {value:.7g}", fields)

    def _objective(self, model: Model, price: float, level: float) -> float:
        """The compact objective, with distances measured from the trimming's edge."""
        rows, objective = self.problem.rows, CompactObjective(model)
        least = objective.least_price(self.x)
        if price < least * (1 - SOLVER):
            return np.inf
        level += price * rows.edge
        losses = losses_after_moves(objective, rows, self.x, max(price, least))
        surplus = losses - price * (rows.distance - rows.edge) - level
        budget = self.prepared.above_minimum + rows.below_edge
        return float(model.loss.linear @ self.x + price * budget + level + rows.cap @ np.maximum(surplus, 0))

    def _bound(self, model: Model) -> float:
        """The compact objective at the saved price and its best level."""
        rows, excess = self.problem.rows, self.prepared.above_minimum
        radius = self.problem.radius(excess)
        objective, price = CompactObjective(model.with_radius(radius)), None
        if radius is None:
            price = max(self.saved.multipliers.price or 0.0, objective.least_price(self.x))
        losses = losses_after_moves(objective, rows, self.x, price or 0.0)
        return float(self.model.loss.linear @ self.x) + dual_bound(rows, losses, excess, price)

    def _atoms(self) -> tuple[Ints, Floats, Floats, Floats] | None:
        """Each atom's index among the problem's rows, its weight, its outcomes and its features."""
        training, atoms, index = self.training, self.saved.worst_case.atoms, self.prepared.formulation.index
        numbers = (training.series.rows if index is None else training.series.rows[index]) + 1
        index_of = {number: index for index, number in enumerate(numbers.tolist())}
        codes = [{label: code for code, label in enumerate(each.labels or ())} for each in training.features]
        try:
            indices = np.array([index_of[atom.row] for atom in atoms], dtype=np.intp)
            outcomes = np.array([[atom.outcomes[name] for name in training.names] for atom in atoms])
            landing = [
                [
                    code[str(atom.features[f.name])] if code else float(atom.features[f.name])
                    for f, code in zip(training.features, codes, strict=True)
                ]
                for atom in atoms
            ]
        except (KeyError, ValueError):
            return None
        if any((len(a.outcomes), len(a.features)) != (len(training.names), len(codes)) for a in atoms):
            return None
        weights = np.array([atom.weight for atom in atoms])
        return (indices, weights, outcomes, np.array(landing, dtype=float)) if atoms else None

    def _trimming(self, indices: Ints, weights: Floats) -> Check:
        cap = self.problem.rows.cap
        fullest = float((np.bincount(indices, weights, len(cap)) / cap).max())
        passed = weights.min() >= 0 and near(weights.sum(), 1.0, ARITHMETIC) and fullest <= 1 + SOLVER
        detail = f"weights sum to {weights.sum():.9g}; the heaviest row has {fullest:.7g} of its cap"
        fields = "worst_case.atoms.row worst_case.atoms.weight"
        return Check("the worst case is a trimming", bool(passed), detail, fields)

    def _in_context(self, indices: Ints, outcomes: Floats, landing: Floats) -> Check:
        context, transport = self.prepared.today.context, self.model.transport
        inside = np.all((outcomes >= transport.low) & (outcomes <= transport.high), axis=1)
        uses_context = self.prepared.method.uses_context
        # A region can have several nearest points. Any other feature has only one.
        free = Names(region_names(self.prepared.spec.region) if uses_context else [], "feature")
        expected = landing_of(self.prepared, self.prepared.index(indices))
        for j, (feature, column) in enumerate(zip(self.training.features, landing.T, strict=True)):
            gap = context.gap(j, column)[0] if feature.name in free else np.abs(column - expected[:, j])
            inside &= gap <= SOLVER * np.std(self.training.series.columns[j]) + 1e-14 * np.abs(column)
        if uses_context:
            atoms = Series((), np.arange(len(landing)), outcomes, tuple(landing.T))
            inside &= self.training.metric.in_region(atoms) >= -SOLVER
        detail = f"{inside.sum():,} of {len(inside):,} atoms"
        return Check(
            "the worst case lies in the context", bool(inside.all()), detail, "worst_case.atoms.features"
        )

    def _in_budget(self, indices: Ints, weights: Floats, outcomes: Floats, landing: Floats) -> Check:
        spec, rows, transport = self.prepared.spec, self.problem.rows, self.model.transport
        origins, total = rows.outcomes[indices], self.prepared.budget.total
        costs = transport.cost(outcomes - origins)
        pinned = ((outcomes == transport.clip(origins)) | (transport.scale > 0)).all()
        if self.prepared.method.pays_for_features and spec.ambiguity.metric == "plain":
            costs += self.training.metric.travel(
                self.prepared.index(indices), landing, self.training.categories
            )
        elif self.prepared.method.pays_for_features:
            costs += rows.distance[indices] - transport.entry_cost(origins)
        used = float(costs.max() ** (1 / transport.p) if self.problem.per_row else weights @ costs)
        passed = bool(pinned and used <= total * (1 + SOLVER) + 1e-12)
        return Check("the worst case is within the budget", passed, f"it spends {used:.9g} of {total:.9g}")

    def _attains_certificate(self, weights: Floats, outcomes: Floats) -> Check:
        cost, detail = self._expected_cost(weights, outcomes)
        certificate = self.saved.certificate
        tolerance = WORST_CASE_TOLERANCE * (1 if self.saved.worst_case.attained else 10)
        passed = (
            near(cost, certificate, tolerance, self._small_cost)
            or abs(cost - certificate) <= self._rounding_cost
        )
        return Check("the worst case costs the certificate", passed, detail, "worst_case.atoms.outcomes")

    def _expected_cost(self, weights: Floats, outcomes: Floats) -> tuple[float, str]:
        cost = float(self.model.loss.expected(self.x[None], outcomes, weights)[0])
        return cost, f"its expected cost is {cost:.10g}"

    def _moves(self, indices: Ints, outcomes: Floats) -> Check:
        lengths, p = lengths_of_moves(self.prepared, indices, outcomes), self.model.transport.p
        atoms = zip(self.saved.worst_case.atoms, lengths.tolist(), strict=True)
        saved = np.array([length if atom.moved is None else atom.moved for atom, length in atoms])
        right = (saved >= 0) & np.isclose(saved**p, lengths**p, SOLVER, ARITHMETIC)
        detail = f"{right.sum():,} of {len(right):,} atoms"
        return Check(
            "the atoms moved as far as they say", bool(right.all()), detail, "worst_case.atoms.moved"
        )


class _GeneralAudit(_Audit):
    """The saved certificate, multipliers and worst case are taken to be those of `criterion`."""

    def __init__(self, prepared: PreparedProblem, saved: Saved, criterion: Criterion) -> None:
        super().__init__(prepared, saved)
        self.criterion = criterion

    @cached_property
    def dual(self) -> "DualBound":
        # Imported here, since it loads the general solver.
        from drocli.solvers.verification import DualBound

        return DualBound(self.problem, self.criterion, self.prepared.above_minimum, self.x)

    @property
    def _small_cost(self) -> float:
        return 1e-2 * self.dual.unit

    @cached_property
    def _bounds(self) -> tuple[float, float] | None:
        """The bound at the best level and at the saved one, or None if a threshold is missing."""
        saved = self.saved.multipliers
        if len(saved.thresholds or []) != len(self.criterion.risk.weights):
            return None
        return self.dual.at(max(saved.price or 0.0, 0.0), np.array(saved.thresholds or []), saved.level)

    def _within_certificate(self, bound: float) -> bool:
        certificate = self.saved.certificate
        return bound <= certificate + SOLVER * max(abs(certificate), self._small_cost) + self._rounding_cost

    def _upper_bound(self) -> Check:
        name, fields = "the certificate is an upper bound", "certificate multipliers.thresholds"
        if self._bounds is None:
            return Check(name, False, "it needs one threshold for each CVaR", fields)
        bound = self._bounds[0]
        detail = f"the bound is {bound:.10g}, the certificate {self.saved.certificate:.10g}"
        return Check(name, self._within_certificate(bound), detail, fields)

    def _multipliers(self) -> Check:
        name, fields = "the multipliers give the certificate", "multipliers.price multipliers.level"
        price, level = self.saved.multipliers.price, self.saved.multipliers.level
        if not self.dual.priced:
            return Check(name, price is None and level is None, "this budget needs none", fields)
        if price is None or level is None or self._bounds is None:
            return Check(name, False, "the price, the level or a threshold is missing", fields)
        # The level cancels a term as large as the price times the distance of the trimming's edge.
        value, rounding = self._bounds[1], 1e-13 * price * self.problem.rows.edge
        least = self.dual.least_price
        passed = self._within_certificate(value - rounding) and bool(price >= least * (1 - SOLVER))
        return Check(name, passed, f"at the saved price and level the bound is {value:.7g}", fields)

    def _in_context(self, indices: Ints, outcomes: Floats, landing: Floats) -> Check:
        check = super()._in_context(indices, outcomes, landing)
        support = self.model.transport.support()
        broken = support.broken(outcomes, SOLVER / 10, self.model.spread).any(axis=0)
        if check.passed and broken.any():
            return replace(check, passed=False, detail=f"it breaks {support.labels[broken.argmax()]}")
        return check

    def _expected_cost(self, weights: Floats, outcomes: Floats) -> tuple[float, str]:
        cost = float(self.criterion.expected(self.x[None], outcomes, weights)[0])
        return cost, f"it costs {cost:.10g}"


def _check_risk_limit(name: str, limit: RiskLimit, own: SavedLimit, audit: _GeneralAudit) -> Iterator[Check]:
    """A limit's value is audited as a certificate of its own."""
    multipliers = audit.saved.multipliers.model_copy(
        update=own.multipliers.model_dump(include={"price", "level", "thresholds"})
    )
    saved = audit.saved.model_copy(
        update={"certificate": own.value, "worst_case": own.worst_case, "multipliers": multipliers}
    )
    inner = _GeneralAudit(audit.prepared, saved, limit.criterion)
    failed = [check for check in inner.checks() if not check.passed]
    stated = (own.of, own.tail, own.at_most) == (limit.subject, limit.tail, limit.at_most)
    slack = inner.dual.slack(own.value, limit.at_most)
    holds, agrees = slack >= -1, own.binding == (slack <= 1)
    detail = f"{limit.name} is {own.value:.7g}, against at most {limit.at_most:g}"
    yield Check(
        f"{name} holds",
        stated and holds and agrees,
        detail if stated and agrees else "it is saved otherwise than the spec and its value say",
    )
    detail = (
        f"not so: {failed[0].name} ({failed[0].detail})" if failed else f"{len(own.worst_case.atoms):,} atoms"
    )
    yield Check(
        f"{name} is bounded by its value, and its worst case reaches it", not failed, detail, LIMIT_FIELDS
    )


def _check_recourse(audit: _GeneralAudit, loss: Loss, shown: list[SavedRecourse]) -> Check:
    name, stage, x = "the second-stage decisions are feasible and best", loss.recourse, audit.x
    atoms = {(atom.row, atom.weight, *atom.outcomes.items()) for atom in audit.saved.worst_case.atoms}
    names = set(audit.training.names)
    theirs = [(each.row, each.weight, *each.outcomes.items()) for each in shown]
    if stage is None or not shown or not atoms.issuperset(theirs):
        return Check(name, False, "they are not those of atoms of the worst case", "recourse")
    if any(each.decision.keys() != set(stage.names) or each.outcomes.keys() != names for each in shown):
        return Check(name, False, "their names are not those of the spec", "recourse")
    outcomes = np.array([[each.outcomes[key] for key in audit.training.names] for each in shown])
    w = np.array([[each.decision[key] for key in stage.names] for each in shown])
    needs, losses = stage.at(stage.rhs, x, outcomes), loss.realised(x, outcomes)
    best, given = stage.optima(needs)[0], stage.cost_of(w, x, outcomes, SOLVER / 10)
    size = np.abs(w) @ np.abs(stage.cost[: w.shape[1]]) + audit.dual.unit
    right = (given <= best + SOLVER * size) & (
        np.abs(losses - [each.loss for each in shown]) <= SOLVER * size + ARITHMETIC * np.abs(losses)
    )
    return Check(name, bool(right.all()), f"{right.sum()} of {len(right)} atoms", "recourse")

"""Checks on a result's decision, certificate and worst case, by arithmetic alone."""

from collections.abc import Iterator

import numpy as np

from drocli.audit.findings import ARITHMETIC, SOLVER, Check, near
from drocli.audit.saved import Saved
from drocli.data import Series, region_names
from drocli.model import SUM_ROUNDING, CompactObjective, Floats, Ints, Model, Point, Rows, support_relaxations
from drocli.names import Names
from drocli.policy import PreparedProblem, landing_of, lengths_of_moves

WORST_CASE = 1e-5
# The solver tidies each decision by up to this share of its size, after it has found the certificate.
ROUNDING = 1e-13


class Audit:
    def __init__(self, prepared: PreparedProblem, saved: Saved) -> None:
        self.prepared, self.saved, self.training = prepared, saved, prepared.training
        self.problem, self.model = prepared.formulation.problem, prepared.formulation.problem.model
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
        places, weights, outcomes, landing = atoms
        yield self._trimming(places, weights)
        yield self._in_context(places, outcomes, landing)
        yield self._in_budget(places, weights, outcomes, landing)
        yield self._reaches(weights, outcomes)
        yield self._moves(places, outcomes)

    @property
    def _small_cost(self) -> float:
        """A hundredth of what the loss swings by, as the yardstick for a certificate near 0."""
        return 1e-2 * self.model.swing(self.x)

    @property
    def _dust(self) -> float:
        """What rounding the decision can do to its cost. Cash or a perfect hedge has no other yardstick."""
        size, spread = self._typical_size() or 1.0, self.model.spread
        return ROUNDING * max(
            float(((slopes[..., :-1].sum(axis=2) * size + slopes[..., -1]) * spread[each.outcomes]).max())
            for each in self.model.loss.blocks
            for slopes in [np.abs(each.pieces[:, :-1])]
        )

    def _feasible(self) -> Check:
        # The first release left a conic solver's rounding in the weights that it did not hold.
        dust = SOLVER if self.saved.by_first_release else 0.0
        broken = self.model.decisions.broken(self.x, SOLVER, self._typical_size(), dust)
        named = next((label for label in broken if label), "the saved helper variables")
        return Check(
            "the decision is feasible",
            not broken,
            f"it breaks {named}" if broken else "every limit holds",
            "decision multipliers.helpers",
        )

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
            if passed := bound <= certificate + ARITHMETIC * size + rounding + self._dust:
                break
        return Check(
            "the certificate is an upper bound",
            passed,
            f"the bound is {bound:.10g}, the certificate {certificate:.10g}",
            "certificate",
        )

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
        slack += 1e-13 * price * max(total, self.problem.rows.edge) + self._dust
        for relaxed in support_relaxations(self.problem):
            value = self._objective(relaxed.model, price, level)
            if passed := value <= certificate + slack:
                break
        return Check(name, passed, f"at the saved price and level the bound is {value:.7g}", fields)

    def _objective(self, model: Model, price: float, level: float) -> float:
        """The compact objective, with distances measured from the trimming's edge."""
        rows, pricing = self.problem.rows, CompactObjective(model)
        least = pricing.least_price(self.x)
        if price < least * (1 - SOLVER):
            return np.inf
        level += price * rows.edge
        surplus = self._losses(pricing, max(price, least)) - price * (rows.distance - rows.edge) - level
        budget = self.prepared.above_minimum + rows.below_edge
        return float(model.loss.linear @ self.x + price * budget + level + rows.cap @ np.maximum(surplus, 0))

    def _losses(self, pricing: CompactObjective, price: float) -> Floats:
        """Each row's loss after its best move at this price, less what the move costs."""
        rows = self.problem.rows
        unmoved = Rows(pricing.starts(rows.outcomes), np.zeros(len(rows)), rows.cap)
        appraisal = pricing.evaluate(Point(self.x, price, 0.0), unmoved, 0.0)
        return appraisal.surplus + appraisal.point.level

    def _bound(self, model: Model) -> float:
        """The compact objective at the saved price and its best level, arranged so that nothing cancels."""
        rows, excess = self.problem.rows, self.prepared.above_minimum
        radius = self.problem.radius(excess)
        pricing = CompactObjective(model.with_radius(radius))
        price = 0.0
        if radius is None:
            price = max(self.saved.multipliers.price or 0.0, pricing.least_price(self.x))
        losses, beyond = self._losses(pricing, price), rows.distance - rows.edge
        # With no budget to spend, the adversary only picks the worst among the rows tied at the edge.
        order = (price * beyond - losses).argsort() if radius is None else np.lexsort([-losses, rows.side])
        cap, losses, beyond = rows.cap[order], losses[order], beyond[order]
        left = 1 - (cap.cumsum() - cap)
        weights = np.where(left > cap - SUM_ROUNDING, cap, left * (left > SUM_ROUNDING))
        travel = np.where(beyond > 0, weights, weights - cap) @ beyond
        return float(self.model.loss.linear @ self.x + weights @ losses + price * (excess - travel))

    def _atoms(self) -> tuple[Ints, Floats, Floats, Floats] | None:
        """Each atom's place among the problem's rows, its weight, its outcomes and its features."""
        training, atoms, index = self.training, self.saved.worst_case.atoms, self.prepared.formulation.index
        numbers = (training.series.rows if index is None else training.series.rows[index]) + 1
        place_of = {number: place for place, number in enumerate(numbers.tolist())}
        codes = [{label: code for code, label in enumerate(each.labels or ())} for each in training.features]
        try:
            places = np.array([place_of[atom.row] for atom in atoms], dtype=np.intp)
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
        return (places, weights, outcomes, np.array(landing, dtype=float)) if atoms else None

    def _trimming(self, places: Ints, weights: Floats) -> Check:
        cap = self.problem.rows.cap
        fullest = float((np.bincount(places, weights, len(cap)) / cap).max())
        passed = weights.min() >= 0 and near(weights.sum(), 1.0, ARITHMETIC) and fullest <= 1 + SOLVER
        detail = f"weights sum to {weights.sum():.9g}; the heaviest row has {fullest:.7g} of its cap"
        return Check(
            "the worst case is a trimming",
            bool(passed),
            detail,
            "worst_case.atoms.row worst_case.atoms.weight",
        )

    def _in_context(self, places: Ints, outcomes: Floats, landing: Floats) -> Check:
        context, transport = self.prepared.today.context, self.model.transport
        inside = np.all((outcomes >= transport.low) & (outcomes <= transport.high), axis=1)
        uses_context = self.prepared.method.uses_context
        # A region can have several nearest points. Any other feature has one place to land.
        free = Names(region_names(self.prepared.spec.region) if uses_context else [], "feature")
        expected = landing_of(self.prepared, self.prepared.index(places))
        for j, (feature, column) in enumerate(zip(self.training.features, landing.T, strict=True)):
            gap = context.gap(j, column)[0] if feature.name in free else np.abs(column - expected[:, j])
            inside &= gap <= SOLVER * np.std(self.training.series.columns[j]) + 1e-14 * np.abs(column)
        if uses_context:
            inside &= (
                self.training.metric.in_region(
                    Series((), np.arange(len(landing)), outcomes, tuple(landing.T))
                )
                >= -SOLVER
            )
        return Check(
            "the worst case lies in the context",
            bool(inside.all()),
            f"{inside.sum():,} of {len(inside):,} atoms",
            "worst_case.atoms.features",
        )

    def _in_budget(self, places: Ints, weights: Floats, outcomes: Floats, landing: Floats) -> Check:
        spec, rows, transport = self.prepared.spec, self.problem.rows, self.model.transport
        origins, total = rows.outcomes[places], self.prepared.budget.total
        costs = transport.cost(outcomes - origins)
        pinned = ((outcomes == transport.clip(origins)) | (transport.scale > 0)).all()
        if self.prepared.method.pays_for_features and spec.ambiguity.metric == "plain":
            costs += self.training.metric.travel(
                self.prepared.index(places), landing, self.training.categories
            )
        elif self.prepared.method.pays_for_features:
            costs += rows.distance[places] - transport.way_in(origins)
        used = float(costs.max() ** (1 / transport.p) if self.problem.per_row else weights @ costs)
        passed = bool(pinned and used <= total * (1 + SOLVER) + 1e-12)
        return Check("the worst case is within the budget", passed, f"it spends {used:.9g} of {total:.9g}")

    def _reaches(self, weights: Floats, outcomes: Floats) -> Check:
        cost = float(self.model.loss.expected(self.x[None], outcomes, weights)[0])
        return Check(
            "the worst case costs the certificate",
            self._is_certificate(cost),
            f"its expected cost is {cost:.10g}",
            "worst_case.atoms.outcomes",
        )

    def _is_certificate(self, cost: float) -> bool:
        certificate = self.saved.certificate
        tolerance = WORST_CASE * (1 if self.saved.worst_case.attained else 10)
        return near(cost, certificate, tolerance, self._small_cost) or abs(cost - certificate) <= self._dust

    def _moves(self, places: Ints, outcomes: Floats) -> Check:
        lengths, p = lengths_of_moves(self.prepared, places, outcomes), self.model.transport.p
        atoms = zip(self.saved.worst_case.atoms, lengths.tolist(), strict=True)
        saved = np.array([length if atom.moved is None else atom.moved for atom, length in atoms])
        right = (saved >= 0) & np.isclose(saved**p, lengths**p, SOLVER, ARITHMETIC)
        detail = f"{right.sum():,} of {len(right):,} atoms"
        return Check(
            "the atoms moved as far as they say", bool(right.all()), detail, "worst_case.atoms.moved"
        )

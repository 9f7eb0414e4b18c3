"""Checks on a result with recourse, risk, limits, concave terms or support constraints.

Second stages, and the multipliers of each row, come from small programs. The decision is never solved for.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from drocli.audit.checks import Audit
from drocli.audit.findings import ARITHMETIC, SOLVER, Check
from drocli.audit.saved import Saved, SavedLimit, SavedRecourse
from drocli.errors import DrotrimmError
from drocli.model import Floats, Ints
from drocli.policy import PreparedProblem
from drocli.solvers.general import Appraisal, Appraiser, Criterion, GeneralLoss, Limit, Posing, walls_of

LIMIT_FIELDS = """
    limits.of limits.tail limits.at_most limits.value limits.binding limits.multipliers
    limits.worst_case.atoms
"""


def check_certificate(prepared: PreparedProblem, saved: Saved) -> Iterator[Check]:
    loss = prepared.formulation.problem.model.loss
    if not isinstance(loss, GeneralLoss):
        yield from Audit(prepared, saved).checks()
        return
    posing = Posing(prepared.formulation.problem)
    audit = _GeneralAudit(prepared, saved, posing, loss.objective)
    try:
        checks = list(audit.checks())
        yield from checks
        if not checks[0].passed:
            return
        if loss.recourse is not None or saved.recourse is not None:
            yield _second_stages(audit, loss, saved.recourse or [])
        if len(saved.limits or []) != len(loss.limits):
            yield Check("the limits are those of the spec", False, f"it has {len(loss.limits)}", "limits")
            return
        for place, (limit, own) in enumerate(zip(loss.limits, saved.limits or [], strict=True), 1):
            yield from _limit(f"limit {place}", limit, own, audit)
    except DrotrimmError as error:
        yield Check("the loss can be evaluated", False, str(error).split("\n")[0])


class _GeneralAudit(Audit):
    """The saved certificate, multipliers and worst case are taken to be those of `criterion`."""

    def __init__(self, prepared: PreparedProblem, saved: Saved, posing: Posing, criterion: Criterion) -> None:
        super().__init__(prepared, saved)
        self.posing, self.criterion, self.excess = posing, criterion, prepared.above_minimum

    @cached_property
    def unit(self) -> float:
        return self.posing.goal_at(self.criterion, self.excess, self.x).unit

    @property
    def _small_cost(self) -> float:
        return 1e-2 * self.unit

    @cached_property
    def _appraiser(self) -> Appraiser:
        return Appraiser(self.posing.goal(self.criterion, self.excess).exposure, self.x, self.excess)

    @cached_property
    def _appraisal(self) -> Appraisal | None:
        saved = self.saved.multipliers
        if len(saved.thresholds or []) != len(self.criterion.risk.weights):
            return None
        price = max(saved.price or 0.0, 0.0)
        level = np.inf if saved.level is None else saved.level + price * self.problem.rows.edge
        return self._appraiser.at(price, np.array(saved.thresholds or []), level)

    def _within_certificate(self, bound: float) -> bool:
        certificate = self.saved.certificate
        return bound <= certificate + SOLVER * max(abs(certificate), self._small_cost) + self._dust

    def _upper_bound(self) -> Check:
        name, fields = "the certificate is an upper bound", "certificate multipliers.thresholds"
        if self._appraisal is None:
            return Check(name, False, "it needs one threshold for each CVaR", fields)
        bound = self._appraisal.bound
        detail = f"the bound is {bound:.10g}, the certificate {self.saved.certificate:.10g}"
        return Check(name, self._within_certificate(bound), detail, fields)

    def _multipliers(self) -> Check:
        name, fields = "the multipliers give the certificate", "multipliers.price multipliers.level"
        price, level, found = self.saved.multipliers.price, self.saved.multipliers.level, self._appraisal
        terrain = self.posing.terrain(self.excess)
        if not terrain.priced:
            return Check(name, price is None and level is None, "this budget needs none", fields)
        if price is None or level is None or found is None:
            return Check(name, False, "the price, the level or a threshold is missing", fields)
        level += price * self.problem.rows.edge
        at_level, best = (terrain.mean_at(found.values, found.price, each) for each in (level, found.level))
        # The level cancels a term as large as the price times the distance of the trimming's edge.
        value, rounding = found.bound + at_level - best, 1e-13 * price * self.problem.rows.edge
        least = self.criterion.risk.slopes[-1] * self._appraiser.floor
        passed = self._within_certificate(value - rounding) and bool(price >= least * (1 - SOLVER))
        return Check(name, passed, f"at the saved price and level the bound is {value:.7g}", fields)

    def _in_context(self, places: Ints, outcomes: Floats, landing: Floats) -> Check:
        check, walls = super()._in_context(places, outcomes, landing), walls_of(self.model.transport)
        broken = walls.broken(outcomes, SOLVER / 10, self.model.spread).any(axis=0)
        if check.passed and broken.any():
            return replace(check, passed=False, detail=f"it breaks {walls.labels[broken.argmax()]}")
        return check

    def _reaches(self, weights: Floats, outcomes: Floats) -> Check:
        cost = float(self.criterion.expected(self.x[None], outcomes, weights)[0])
        return Check(
            "the worst case costs the certificate",
            self._is_certificate(cost),
            f"it costs {cost:.10g}",
            "worst_case.atoms.outcomes",
        )


def _limit(name: str, limit: Limit, own: SavedLimit, audit: _GeneralAudit) -> Iterator[Check]:
    """A limit's value is audited as a certificate of its own."""
    multipliers = audit.saved.multipliers.model_copy(
        update=own.multipliers.model_dump(include={"price", "level", "thresholds"})
    )
    saved = audit.saved.model_copy(
        update={"certificate": own.value, "worst_case": own.worst_case, "multipliers": multipliers}
    )
    inner = _GeneralAudit(audit.prepared, saved, audit.posing, limit.criterion)
    failed = [check for check in inner.checks() if not check.passed]
    stated = (own.of, own.tail, own.at_most) == (limit.words, limit.tail, limit.at_most)
    room = audit.posing.goal_at(limit.criterion, audit.excess, audit.x).room(own.value, limit.at_most)
    holds, agrees = room >= -1, own.binding == (room <= 1)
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


def _second_stages(audit: _GeneralAudit, loss: GeneralLoss, shown: list[SavedRecourse]) -> Check:
    name, stage, x = "the second-stage decisions are feasible and best", loss.recourse, audit.x
    atoms = {(atom.row, atom.weight, *atom.outcomes.items()) for atom in audit.saved.worst_case.atoms}
    names, theirs = (
        set(audit.training.names),
        [(each.row, each.weight, *each.outcomes.items()) for each in shown],
    )
    if stage is None or not shown or not atoms.issuperset(theirs):
        return Check(name, False, "they are not those of atoms of the worst case", "recourse")
    if any(each.decision.keys() != set(stage.names) or each.outcomes.keys() != names for each in shown):
        return Check(name, False, "their names are not those of the spec", "recourse")
    outcomes = np.array([[each.outcomes[key] for key in audit.training.names] for each in shown])
    w = np.array([[each.decision[key] for key in stage.names] for each in shown])
    needs, losses = stage.at(stage.needs, x, outcomes), loss.realised(x, outcomes)
    best, given = stage.optima(needs)[0], stage.cost_of(w, x, outcomes, SOLVER / 10)
    size = np.abs(w) @ np.abs(stage.cost[: w.shape[1]]) + audit.unit
    right = (given <= best + SOLVER * size) & (
        np.abs(losses - [each.loss for each in shown]) <= SOLVER * size + ARITHMETIC * np.abs(losses)
    )
    return Check(name, bool(right.all()), f"{right.sum()} of {len(right)} atoms", "recourse")

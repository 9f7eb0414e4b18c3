"""The cost of a run of decisions whose parameters differ: each row is scored at its own values."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drocli.model import Criterion, Floats, Loss, Model, Risk, RiskLimit
from drocli.problems.changes import Changes
from drocli.problems.compiling import compile_problem
from drocli.solvers import HingeModels, hinge_model, padded
from drocli.spec import Mistakes, Spec


def loss_by_row(spec: Spec, model: Model, parameters: Floats | None) -> Loss:
    """`model`'s loss, for scoring a decision at each row of `parameters`. Their values must be valid."""
    if parameters is None:
        return model.loss
    usual, changes, count = model.loss, Changes(parameters), len(parameters)
    if (item := hinge_model(model)) and not np.isnan((items := changes.hinges(spec, item, count)).over).any():
        return _HingeByRow(usual.blocks, usual.linear, items=items)
    _, firsts, kinds = np.unique(parameters, axis=0, return_index=True, return_inverse=True)
    distinct = [compile_problem(changes.applied(spec, row).problem, Mistakes())[0] for row in firsts.tolist()]
    losses = [distinct[kind] for kind in kinds.ravel()]
    limits = tuple(_mean_limit([each.limits[k] for each in losses]) for k in range(len(usual.limits)))
    # A variable has a cost if it has one in any row.
    width = len(usual.linear)
    linear = np.max([np.abs(padded(each.linear, width)[:width]) for each in distinct], axis=0)
    # A portfolio's own CVaR is reported at the median tail.
    risk = usual.risk and replace(
        usual.risk, tail=float(np.median([each.risk.tail for each in losses if each.risk]))
    )
    return _LossByRow(usual.blocks, linear, risk, limits, losses=losses)


@dataclass(eq=False, kw_only=True)
class _HingeByRow(Loss):
    items: HingeModels

    def paired(self, decisions: Floats, outcomes: Floats) -> Floats:
        return self.items.losses(decisions[:, :1], outcomes)[:, 0]


@dataclass(eq=False, kw_only=True)
class _LossByRow(Loss):
    losses: list[Loss]

    def paired(self, decisions: Floats, outcomes: Floats) -> Floats:
        costs, rows_of = np.empty(len(outcomes)), defaultdict(list)
        for row, loss in enumerate(self.losses):
            rows_of[loss].append(row)
        for loss, rows in rows_of.items():
            width = len(loss.linear)
            costs[rows] = loss.paired(padded(decisions[rows], width)[:, :width], outcomes[rows])
        return costs

    def over_time(self, decisions: Floats, outcomes: Floats, weights: Floats) -> Floats:
        criteria = [each.objective for each in self.losses]
        random, linear = _costs(criteria, decisions, outcomes)
        if self.risk is None:
            return risk_by_row([each.risk for each in criteria], random + linear, weights)
        # A portfolio's trading costs stand outside its mean and CVaR.
        return risk_by_row([each.risk for each in criteria], random, weights) + weights @ linear


@dataclass(eq=False, kw_only=True)
class _CriterionByRow(Criterion):
    criteria: list[Criterion]
    shifts: Floats

    def over_time(self, decisions: Floats, outcomes: Floats, weights: Floats) -> Floats:
        values = _costs(self.criteria, decisions, outcomes).sum(axis=0) + self.shifts
        return risk_by_row([each.risk for each in self.criteria], values, weights)


def _mean_limit(limits: list[RiskLimit]) -> RiskLimit:
    """One limit for the run, at the mean `at_most`. Each row's value counts from its own `at_most`."""
    most, first = np.array([each.at_most for each in limits]), limits[0].criterion
    criteria = [each.criterion for each in limits]
    by_row = _CriterionByRow(first.parts, first.linear, criteria=criteria, shifts=most.mean() - most)
    return replace(limits[0], criterion=by_row, at_most=float(most.mean()))


def _costs(criteria: list[Criterion], decisions: Floats, outcomes: Floats) -> Floats:
    """Shape (2, rows): the costs that depend on the outcomes, and the others."""
    decisions = padded(decisions, max(len(each.linear) for each in criteria))
    rows = zip(criteria, decisions, outcomes, strict=True)
    return np.array([(c.random_cost(x, y[None])[0], x[: len(c.linear)] @ c.linear) for c, x, y in rows]).T


def risk_by_row(risks: Sequence[Risk], losses: Floats, weights: Floats) -> Floats:
    """Each loss counts as its own row's risk measure would count it at its rank in the run.

    Where all rows have the same measure, this is `Risk.of`.
    """
    order, most = np.argsort(-losses), max(len(each.tails) for each in risks)
    shares, tails = np.zeros((most, len(losses))), np.ones((most, len(losses)))
    for rank, risk in enumerate(risks[row] for row in order):
        shares[: len(risk.tails), rank], tails[: len(risk.tails), rank] = risk.weights, risk.tails
    mass = weights[..., order]
    before, counted = mass.cumsum(axis=-1) - mass, mass * np.array([each.mean for each in risks])[order]
    for share, tail in zip(shares, tails, strict=True):
        counted += share / tail * np.clip(tail - before, 0, mass)
    return counted @ losses[order]

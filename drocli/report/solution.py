"""The result of `solve` or `tune`, as a table to read, JSON and CSV."""

import numpy as np

from drocli.catalogue import DEFAULT_METHOD, method_named, problem_type_named
from drocli.policy.solve import PreparedProblem
from drocli.problems import cost_name
from drocli.report.text import (
    alpha_text,
    as_csv,
    as_json,
    columns,
    context_text,
    label,
    number,
    page,
    records_csv,
    wrapped,
)
from drocli.results import Result, Tuning, batch_header

MAX_DECISIONS = 8
MAX_ATOMS = 5
MAX_NAMES = 4
MAX_RECOURSE_DECISIONS = 7


def render(prepared: PreparedProblem, result: Result, form: str, with_candidates: bool) -> str:
    tuning = result.tuning if with_candidates else None
    if form == "json":
        return as_json(result.to_dict())
    if form == "csv":
        return _candidates_csv(tuning) if tuning else _solution_csv(result)
    return page(
        _candidates(tuning) if tuning else [],
        _decision(result),
        _why(result),
        columns(_summary(prepared, result), (0, 1), ""),
        _risk_limits(result),
        _atoms(prepared, result),
        _recourse(result),
    )


def headline(result: Result) -> str:
    decision = _joined([f"{label(name)} {number(value, 4)}" for name, value in result.decision.items()])
    return f"{decision}; certificate {number(result.certificate, 6)}"


def _decision(result: Result) -> list[str]:
    decision = result.decision
    portfolio = problem_type_named(result.spec["problem"]["type"]).decides_weights
    names = list(decision)
    if len(names) > MAX_DECISIONS:
        names = sorted(names, key=lambda name: -abs(decision[name]))[:MAX_DECISIONS]
    rows = [
        [label(name), f"{round(decision[name], 4) + 0:.4f}" if portfolio else number(decision[name], 6)]
        for name in names
    ]
    rest = [value for name, value in decision.items() if name not in names]
    more = (
        f"  and {len(rest)} more, {sum(abs(each) > 1e-9 for each in rest)} of them not 0 (see --format csv)"
    )
    method = "" if result.method == DEFAULT_METHOD else f" ({result.method})"
    return [f"Decision{method}", *columns(rows), *([more] if rest else [])]


def _why(result: Result) -> list[str]:
    reasons = list(result.forecast.why.items())[:MAX_DECISIONS] if result.forecast else []
    texts = [
        f"{label(name)}: {label(why, 600)}" if len(reasons) > 1 else label(why, 600) for name, why in reasons
    ]
    return ["Why", *wrapped(texts)] if reasons else []


def _summary(prepared: PreparedProblem, result: Result) -> list[list[str]]:
    bound, budget, tuning = number(result.certificate, 6), result.budget, result.tuning
    cost = "The " + cost_name(result.spec["problem"])
    meaning = f"{cost} is at most this for any distribution within the budget."
    if not method_named(result.method).has_budget:
        meaning = f"{cost} on the rows used: an estimate, not a bound."
    rows = [["Certificate", bound], ["", meaning]]
    if result.forecast:
        problem = prepared.formulation.problem
        x = np.array([[*result.decision.values(), *result.multipliers["helpers"]]])
        expected = problem.model.loss.expected(x, problem.rows.outcomes, problem.rows.nearest)[0]
        checked = f"; the bound held in {tuning.reliability:.0%} of later stretches" if tuning else ""
        rows.append(["Expected cost", f"{number(expected)} on the nearest past errors{checked}"])
    elif tuning:
        where = "near this context" if tuning.scheme == "bootstrap" else "of all contexts"
        held_out = f"{number(tuning.expected_cost)} on held-out rows {where}"
        rows.append(["Expected cost", f"{held_out}; reliability {tuning.reliability:.0%}"])
    if result.context:
        given = [f"{label(name)}={label(context_text(value))}" for name, value in result.context.items()]
        rows.append(["Context", _joined(given)])
    if result.importance:
        shares = [f"{label(name)} {share:.0%}" for name, share in result.importance.items()]
        rows.append(["What mattered", _joined(shares)])
    mass = f"{number(result.mass)} of {result.rows} rows"
    rows.append(["Alpha", f"{number(result.alpha, 4)}, which stands for {mass}"])
    if method_named(result.method).has_budget:
        allowance = f" + allowance {number(budget.allowance)}" if budget.allowance else ""
        parts = f"minimum {number(budget.minimum)}{allowance} + excess {number(budget.excess)}"
        rows.append(["Budget", f"{parts} = total {number(budget.total)}"])
    return [*rows, ["Gap", f"{result.gap:.0e} to the lower bound, checked on all rows".replace("0e+00", "0")]]


def _joined(parts: list[str], width: int = 64) -> str:
    """As many parts as fit the width, and a count of the rest."""
    count = max(1, int((np.cumsum([len(part) + 2 for part in parts]) <= width).sum()))
    return ", ".join(parts[:count]) + (f" and {len(parts) - count} more" if count < len(parts) else "")


def _atoms(prepared: PreparedProblem, result: Result) -> list[str]:
    moves, count = result.worst_case.moves, len(result.worst_case.moves.rows)
    shown = slice(min(MAX_ATOMS, count))
    before, after = prepared.training.outcomes[moves.index[shown]], moves.outcomes[shown]
    spread = prepared.training.model.spread
    shift = np.abs(after - before).max(axis=0) / np.where(spread > 0, spread, 1)
    # With too many outcomes, those that moved limit are shown.
    kept = MAX_NAMES if shift.size <= MAX_NAMES else MAX_NAMES - 1
    names = np.sort(np.argsort(-shift, kind="stable")[:kept])
    rows = [["row", "weight", "moved", *(label(moves.names[j], 18) for j in names)]]
    for row, weight, moved, old, new in zip(
        moves.rows[shown], moves.weights, moves.moved, before, after, strict=False
    ):
        pairs = ((number(old[j], 4), number(new[j], 4)) for j in names)
        outcomes = [a if a == b else f"{a} -> {b}" for a, b in pairs]
        rows.append([str(row), number(weight, 3), number(moved, 3), *outcomes])
    title = f"Worst case: the {len(rows) - 1} heaviest of {count} atoms; moves are in scaled units"
    lines = [title, *columns(rows, ())]
    if hidden := len(moves.names) - len(names):
        lines.append(f"  and {hidden} more outcomes (see --worst-case FILE)")
    if not result.worst_case.attained:
        lines.append("  The bound is approached, not attained: one atom of tiny weight lies far out.")
    return lines


def _risk_limits(result: Result) -> list[str]:
    if not result.limits:
        return []
    rows = [["of", "tail", "CVaR", "at most", ""]]
    for each in result.limits:
        # A binding value differs from its limit only by rounding, which would show as 1e-14 beside 0.
        value = each.at_most if each.binding else each.value
        figures = [number(figure, 6) for figure in (each.tail, value, each.at_most)]
        rows.append([label(each.of, 50), *figures, "binds" if each.binding else "has room"])
    return ["Limits, each in its own worst case (see --format json)", *columns(rows, (0, 4))]


def _recourse(result: Result) -> list[str]:
    if not result.recourse:
        return []
    shown, names = result.recourse[:MAX_ATOMS], list(result.recourse[0].decision)
    sizes = np.abs([list(each.decision.values()) for each in shown]).max(axis=0)
    kept = [names[j] for j in np.sort(np.argsort(-sizes, kind="stable")[:MAX_RECOURSE_DECISIONS])]
    rows = [["row", *(label(name, 14) for name in kept), "loss"]]
    rows += [
        [str(each.row), *(number(each.decision[name], 4) for name in kept), number(each.loss, 4)]
        for each in shown
    ]
    more = [f"  and {len(names) - len(kept)} more decisions (see --format json)"] if kept != names else []
    return ["Recourse at those atoms", *columns(rows, ()), *more]


def _candidates(tuning: Tuning) -> list[str]:
    varying = [
        key
        for key in ("alpha", "degree", "excess")
        if len({str(getattr(each, key)) for each in tuning.candidates}) > 1
    ]
    keys = varying or ["excess"]
    rows = [[*keys, "reliability", "held-out cost", "certificate", ""]]
    for each in tuning.candidates:
        figures = [f"{each.reliability:.2f}", number(each.cost), number(each.certificate)]
        mark = "<- chosen" if each.chosen else ""
        rows.append([*(alpha_text(getattr(each, key)) for key in keys), *figures, mark])
    return [
        f"Candidates ({tuning.scheme}; reliable from {tuning.target:g})",
        *columns(rows, (len(rows[0]) - 1,)),
    ]


def _solution_csv(result: Result) -> str:
    context = [context_text(value, exact=True) for value in result.context.values()]
    figures = [*result.decision.values(), result.certificate, result.budget.excess]
    line = [*context, result.status, *figures, " ".join(result.warnings)]
    return as_csv([batch_header(result.context, result.decision), line])


def _candidates_csv(tuning: Tuning) -> str:
    records = tuning.to_dict()["candidates"]
    return records_csv(
        [each | ({"alpha": alpha_text(each["alpha"])} if "alpha" in each else {}) for each in records]
    )


def worst_case_csv(result: Result) -> str:
    atoms, own = result.worst_case.atoms, ("row", "weight", "moved")
    names = [f"data.{name}" if name in own else name for name in [*atoms[0].outcomes, *atoms[0].features]]
    lines = (
        [each.row, each.weight, *each.outcomes.values(), *each.features.values(), each.moved]
        for each in atoms
    )
    return as_csv([["row", "weight", *names, "moved"], *lines])

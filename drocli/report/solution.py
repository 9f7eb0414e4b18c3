"""The result of `solve` or `tune`, as a table to read and as CSV."""

import numpy as np

from drocli.catalogue import DEFAULT_METHOD, method_named, problem_type_named
from drocli.policy import PreparedProblem
from drocli.problems import cost_name
from drocli.report.formats import as_csv, decision_header, records_csv
from drocli.report.general import limit_lines, recourse_lines
from drocli.report.layout import columns, page, wrapped
from drocli.report.text import alpha_text, context_text, label, number
from drocli.results import Result, Tuning

MOST_DECISIONS = 8
MOST_ATOMS = 5
MOST_NAMES = 4


def solution_table(prepared: PreparedProblem, result: Result, with_candidates: bool = False) -> str:
    candidates = _candidates(result.tuning) if with_candidates and result.tuning else []
    return page(
        candidates,
        _decision(result),
        _why(result),
        columns(_summary(prepared, result), (0, 1), ""),
        limit_lines(result),
        _atoms(prepared, result),
        recourse_lines(result),
    )


def _why(result: Result) -> list[str]:
    reasons = list(result.forecast.why.items())[:MOST_DECISIONS] if result.forecast else []
    texts = (f"{label(name)}: " * (len(reasons) > 1) + label(why, 600) for name, why in reasons)
    return ["Why", *wrapped(texts)] if reasons else []


def headline(result: Result) -> str:
    decision = _some([f"{label(name)} {number(value, 4)}" for name, value in result.decision.items()])
    return f"{decision}; certificate {number(result.certificate, 6)}"


def _decision(result: Result) -> list[str]:
    decision, portfolio = result.decision, problem_type_named(result.spec["problem"]["type"]).decides_weights
    names = list(decision)
    if len(names) > MOST_DECISIONS:
        names = sorted(names, key=lambda name: -abs(decision[name]))[:MOST_DECISIONS]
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


def _summary(prepared: PreparedProblem, result: Result) -> list[list[str]]:
    bound, budget, tuning = number(result.certificate, 6), result.budget, result.tuning
    cost = "The " + cost_name(result.spec["problem"])
    meaning = f"{cost} is at most this for any distribution within the budget."
    if not method_named(result.method).has_budget:
        meaning = f"{cost} on the rows used: an estimate, not a bound."
    rows = [["Certificate", bound], ["", meaning]]
    if result.forecast:
        problem, x = (
            prepared.formulation.problem,
            np.array([[*result.decision.values(), *result.multipliers["helpers"]]]),
        )
        expected = problem.model.loss.expected(x, problem.rows.outcomes, problem.rows.nearest)[0]
        checked = f"; the bound held in {tuning.reliability:.0%} of later stretches" if tuning else ""
        rows.append(["Expected cost", f"{number(expected)} on the nearest past errors{checked}"])
    elif tuning:
        where = "near this context" if tuning.scheme == "bootstrap" else "of all contexts"
        rows.append(
            [
                "Expected cost",
                f"{number(tuning.expected_cost)} on held-out rows {where}; "
                f"reliability {tuning.reliability:.0%}",
            ]
        )
    if result.context:
        given = [f"{label(name)}={label(context_text(value))}" for name, value in result.context.items()]
        rows.append(["Context", _some(given)])
    if result.importance:
        rows.append(
            ["What mattered", _some([f"{label(n)} {share:.0%}" for n, share in result.importance.items()])]
        )
    rows.append(
        ["Alpha", f"{number(result.alpha, 4)}, which stands for {number(result.mass)} of {result.rows} rows"]
    )
    if method_named(result.method).has_budget:
        allowance = f" + allowance {number(budget.allowance)}" if budget.allowance else ""
        parts = f"minimum {number(budget.minimum)}{allowance} + excess {number(budget.excess)}"
        rows.append(["Budget", f"{parts} = total {number(budget.total)}"])
    return [*rows, ["Gap", f"{result.gap:.0e} to the lower bound, checked on all rows".replace("0e+00", "0")]]


def _some(parts: list[str], width: int = 64) -> str:
    count = max(1, int((np.cumsum([len(part) + 2 for part in parts]) <= width).sum()))
    return ", ".join(parts[:count]) + (f" and {len(parts) - count} more" if count < len(parts) else "")


def _atoms(prepared: PreparedProblem, result: Result) -> list[str]:
    moves, count = result.worst_case.moves, len(result.worst_case.moves.rows)
    shown = slice(min(MOST_ATOMS, count))
    before, after = prepared.training.outcomes[moves.index[shown]], moves.outcomes[shown]
    shift = np.abs(after - before).max(axis=0) / np.where(
        prepared.training.model.spread > 0, prepared.training.model.spread, 1
    )
    names = np.sort(
        np.argsort(-shift, kind="stable")[: MOST_NAMES if shift.size <= MOST_NAMES else MOST_NAMES - 1]
    )
    rows = [["row", "weight", "moved", *(label(moves.names[j], 18) for j in names)]]
    for row, weight, moved, old, new in zip(
        moves.rows[shown], moves.weights, moves.moved, before, after, strict=False
    ):
        pairs = ((number(old[j], 4), number(new[j], 4)) for j in names)
        rows.append(
            [
                str(row),
                number(weight, 3),
                number(moved, 3),
                *(a if a == b else f"{a} -> {b}" for a, b in pairs),
            ]
        )
    title = f"Worst case: the {len(rows) - 1} heaviest of {count} atoms; moves are in scaled units"
    lines = [title, *columns(rows, ())]
    if hidden := len(moves.names) - len(names):
        lines.append(f"  and {hidden} more outcomes (see --worst-case FILE)")
    if not result.worst_case.attained:
        lines.append("  The bound is approached, not attained: one atom of tiny weight lies far out.")
    return lines


def _varying(tuning: Tuning) -> list[str]:
    keys = [
        k
        for k in ("alpha", "degree", "excess")
        if len({str(getattr(each, k)) for each in tuning.candidates}) > 1
    ]
    return keys or ["excess"]


def _candidates(tuning: Tuning) -> list[str]:
    keys = _varying(tuning)
    rows = [[*keys, "reliability", "held-out cost", "certificate", ""]]
    for each in tuning.candidates:
        figures = [f"{each.reliability:.2f}", number(each.cost), number(each.certificate)]
        rows.append([*(alpha_text(getattr(each, key)) for key in keys), *figures, "<- chosen" * each.chosen])
    return [
        f"Candidates ({tuning.scheme}; reliable from {tuning.target:g})",
        *columns(rows, (len(rows[0]) - 1,)),
    ]


def solution_csv(result: Result) -> str:
    context = [context_text(value, exact=True) for value in result.context.values()]
    figures = [*result.decision.values(), result.certificate, result.budget.excess]
    line = [*context, result.status, *figures, " ".join(result.warnings)]
    return as_csv([decision_header(result.context, result.decision), line])


def candidates_csv(tuning: Tuning) -> str:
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

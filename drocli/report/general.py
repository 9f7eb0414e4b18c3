"""A result's limits and second-stage decisions, as tables to read."""

import numpy as np

from drocli.report.layout import columns
from drocli.report.text import label, number
from drocli.results import Result

MOST_ATOMS = 5
MOST_DECISIONS = 7


def limit_lines(result: Result) -> list[str]:
    if not result.limits:
        return []
    rows = [["of", "tail", "CVaR", "at most", ""]]
    for each in result.limits:
        # A binding value differs from its limit only by rounding, which would show as 1e-14 beside 0.
        value = each.at_most if each.binding else each.value
        figures = [number(figure, 6) for figure in (each.tail, value, each.at_most)]
        rows.append([label(each.of, 50), *figures, "binds" if each.binding else "has room"])
    return ["Limits, each in its own worst case (see --format json)", *columns(rows, (0, 4))]


def recourse_lines(result: Result) -> list[str]:
    if not result.recourse:
        return []
    shown, names = result.recourse[:MOST_ATOMS], list(result.recourse[0].decision)
    sizes = np.abs([list(each.decision.values()) for each in shown]).max(axis=0)
    kept = [names[j] for j in np.sort(np.argsort(-sizes, kind="stable")[:MOST_DECISIONS])]
    rows = [["row", *(label(name, 14) for name in kept), "loss"]]
    rows += [
        [str(each.row), *(number(each.decision[name], 4) for name in kept), number(each.loss, 4)]
        for each in shown
    ]
    more = [f"  and {len(names) - len(kept)} more decisions (see --format json)"] * (len(kept) < len(names))
    return ["Recourse at those atoms", *columns(rows, ()), *more]

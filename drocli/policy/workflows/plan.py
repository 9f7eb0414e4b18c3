"""`plan`: the next orders for every series of a table."""

from typing import Any

import numpy as np

from drocli.catalogue import method_named
from drocli.data import Request, dialect_beside, for_planning, prepare_inputs, read
from drocli.errors import InputError, shown
from drocli.forecast import Panel
from drocli.parallel import Runner
from drocli.policy.planning.by_forecast import plan_by_forecast
from drocli.policy.planning.by_rows import plan_by_rows
from drocli.policy.planning.by_stock import plan_by_stock
from drocli.policy.planning.sheet import PlanSheet
from drocli.policy.planning.upcoming import upcoming
from drocli.results import PlanResult
from drocli.tables import read_table


def plan(
    data: Any, request: Request, ahead: int, contexts: Any, stock: Any, runner: Runner
) -> tuple[PlanSheet, PlanResult]:
    _check_arguments(request, ahead, [data, contexts, stock])
    table = read(data, request.spec, runner)
    known, counted = (
        None if each is None else read_table(each, dialect_beside(request.spec), runner.warn)
        for each in (contexts, stock)
    )
    inputs = prepare_inputs(
        table,
        for_planning(request, table, runner),
        runner,
        offered=None if known is None else known.names,
        ordered=True,
    )
    spec, panel = inputs.spec, Panel(inputs.dataset, inputs.spec)
    coming = upcoming(inputs, panel, ahead + (spec.problem.lead_time or 0), known, runner)
    ordered = np.arange(len(coming.targets)) % coming.count < ahead
    sheet = PlanSheet.blank(inputs, panel, coming.targets.take(ordered), coming.strangers)
    if counted is not None or spec.problem.shared_limits:
        plan_by_stock(sheet, coming, counted, runner)
    else:
        sheet.planned.errors.update(coming.errors)
        (plan_by_forecast if method_named(spec.method).uses_forecast(spec) else plan_by_rows)(sheet, runner)
    return sheet, sheet.result(runner)


def _check_arguments(request: Request, ahead: int, sources: list[Any]) -> None:
    if not isinstance(ahead, int) or isinstance(ahead, bool) or ahead < 1:
        raise InputError(f"--ahead {shown(ahead)} is not allowed.\nUse a number of periods, 1 or more.")
    if sum(isinstance(each, str) and each == "-" for each in sources) > 1:
        raise InputError("only one table can come from standard input.\nSave the others to files.")
    if request.spec.problem.lead_time is not None and sources[-1] is None:
        raise InputError(
            "with problem.lead_time, an order depends on the stock, and none is given.\n"
            "Add --stock FILE, with a row for each series: the group columns, on_hand, due_1, due_2, ..."
        )

"""A plan from a forecast, without stock: each period's order is for that period's demand."""

from functools import partial

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.forecast import Explanations, forecaster_for
from drocli.methods import Setting, on_errors, scenario_table
from drocli.model import Ints, Problem
from drocli.parallel import Runner
from drocli.policy.deciding.outlook import HorizonCalibration, Outlook
from drocli.policy.planning.sheet import PlanSheet
from drocli.policy.planning.upcoming import by_features_known


def plan_by_forecast(sheet: PlanSheet, runner: Runner) -> None:
    spec, rows = sheet.inputs.spec.changed(context={}), sheet.open_rows
    for index, given in by_features_known(~np.isnan(sheet.targets.known[rows])):
        if (features := sheet.features_for(rows[index], given, runner)) is None:
            continue
        outlook = Outlook(forecaster_for(spec, sheet.panel, features), spec, runner)
        sheet.planned.put(rows[index], outlook.decide(sheet.targets.take(rows[index])))
        sheet.unreliable |= outlook.unreliable
        if len(solved := np.intersect1d(rows[index], sheet.open_rows)):
            _explain(sheet, outlook, solved)


def _explain(sheet: PlanSheet, outlook: Outlook, rows: Ints) -> None:
    spec, planned, targets = sheet.inputs.spec, sheet.planned, sheet.targets.take(rows)
    names, orders = spec.problem.outcomes or [], problem_type_named(spec.problem.type).decides_orders
    explained, found = Explanations(outlook.forecaster, targets), outlook.forecaster.remarks(targets)
    for place, (row, reach) in enumerate(zip(rows.tolist(), targets.reaches.tolist(), strict=True)):
        calibration = outlook.calibration(reach)
        texts = [
            f"{name}: " * (len(names) > 1)
            + explained.text(
                place,
                k,
                planned.spread[row, k] * calibration.errors.usual_size[k],
                planned.x[row, k] if orders else None,
            )
            for k, name in enumerate(names)
        ]
        sheet.why[row], sheet.problems[row] = (
            " ".join(texts),
            partial(_problem, sheet, outlook, calibration, row),
        )
        sheet.remark(row, *found[place])


def _problem(
    sheet: PlanSheet, outlook: Outlook, calibration: HorizonCalibration, row: int
) -> tuple[Problem, float]:
    today = outlook.forecaster.predict(sheet.targets.take(slice(row, row + 1)))
    training, context = scenario_table(calibration.spec, calibration.errors, today)
    formulation = on_errors(Setting.of(calibration.spec), calibration.errors).formulation(training, context)
    return formulation.problem, formulation.allowance + sheet.planned.figures[row, 2]

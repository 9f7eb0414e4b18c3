"""A forecaster with its past errors and tuned budgets, ready to decide any period of any series."""

from dataclasses import dataclass

import numpy as np

from drocli.errors import DrotrimmError, InputError
from drocli.forecast import Forecaster, PastErrors, Targets
from drocli.methods import (
    ScenarioProblems,
    Setting,
    caveats,
    decide_scenarios,
    falls_short,
    given_budget,
    model_of,
    needs_tuning,
    tune_in_time_order,
)
from drocli.model import Floats, Ints
from drocli.parallel import Runner
from drocli.results import Tuning
from drocli.spec import Spec

# Past errors that stand for all: with one outcome, and with several.
MOST_ERRORS = 2000
MOST_JOINT_ERRORS = 800


@dataclass(eq=False)
class HorizonCalibration:
    """What decisions at one reach rest on. `spec` has the tuned values written in."""

    errors: PastErrors
    spec: Spec
    tuning: Tuning | None


@dataclass(eq=False)
class Planned:
    """A row for each target. `figures` are its certificate, expected cost and excess; NaN after an error."""

    x: Floats
    figures: Floats
    mean: Floats
    spread: Floats
    errors: dict[int, DrotrimmError]

    @staticmethod
    def blank(targets: int, decisions: int, outcomes: int) -> "Planned":
        widths = decisions, 3, outcomes, outcomes
        x, figures, mean, spread = (np.full((targets, width), np.nan) for width in widths)
        return Planned(x, figures, mean, spread, {})

    def put(self, index: Ints, part: "Planned") -> None:
        self.x[index], self.figures[index] = part.x, part.figures
        self.mean[index], self.spread[index] = part.mean, part.spread
        self.errors.update({int(index[place]): error for place, error in part.errors.items()})


class Outlook:
    """With `tune`, the budget is tuned even if the spec gives one."""

    def __init__(self, forecaster: Forecaster, spec: Spec, runner: Runner, tune: bool = False) -> None:
        self.forecaster, self._spec, self._runner, self._tune = forecaster, spec, runner, tune
        self._calibrations: dict[int, HorizonCalibration] = {}

    @property
    def unreliable(self) -> bool:
        return any(falls_short(each.spec, each.tuning) for each in self._calibrations.values())

    def calibration(self, reach: int) -> HorizonCalibration:
        if reach not in self._calibrations:
            self.forecaster.fit([reach], self._runner)
            errors, spec, tuning = self.forecaster.past_errors(reach), self._spec, None
            if self._tune or needs_tuning(spec):
                spec, tuning = tune_in_time_order(spec, errors, self._runner, self._tune)
                for message in caveats(spec, tuning):
                    self._runner.warn(message)
            most = MOST_ERRORS if self.forecaster.panel.width == 1 else MOST_JOINT_ERRORS
            self._calibrations[reach] = HorizonCalibration(errors.thinned(most), spec, tuning)
        return self._calibrations[reach]

    def decide(self, targets: Targets) -> Planned:
        panel, size = self.forecaster.panel, len(model_of(self._spec).decisions.lower)
        planned = Planned.blank(len(targets), size, panel.width)
        planned.errors.update(self.forecaster.refusals(targets))
        reaches = np.where(np.isin(np.arange(len(targets)), list(planned.errors)), -1, targets.reaches)
        wanted = sorted(set(reaches.tolist()) - {-1})
        self.forecaster.fit(wanted, self._runner)
        for reach in wanted:
            index = np.flatnonzero(reaches == reach)
            try:
                calibration = self.calibration(reach)
            except InputError as error:
                # Only a period further ahead may fail alone. Otherwise the fault is the whole table's.
                if reach == 0:
                    raise
                planned.errors.update(dict.fromkeys(index.tolist(), error))
                continue
            planned.put(index, self._decide_on(calibration, targets.take(index)))
        return planned

    def _decide_on(self, calibration: HorizonCalibration, targets: Targets) -> Planned:
        spec, runner, today = calibration.spec, self._runner, self.forecaster.predict(targets)
        problems = ScenarioProblems(
            spec, calibration.errors, Setting.of(spec), given_budget(spec), runner.pyomo_solver
        )
        answers = decide_scenarios(problems, today, runner, "Deciding")
        return Planned(answers.x[:, 0], answers.figures[:, 0], today.mean, today.spread, answers.errors)

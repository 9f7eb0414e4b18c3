"""One period's scenarios as a table of the paper's kind, for any method, problem and engine."""

import math
from dataclasses import replace

import numpy as np

from drocli.data import Feature, Series
from drocli.forecast import FEATURES, Forecasts, PastErrors
from drocli.learning import TrainingSet
from drocli.methods.base import Setting
from drocli.model import Contexts, Floats
from drocli.problems import within_constraints
from drocli.spec import AlphaSpec, Spec

AUTO_FEWEST = 150


def scenario_table(spec: Spec, errors: PastErrors, today: Forecasts) -> tuple[TrainingSet, Contexts]:
    """`today` holds one target. Its spread is the unit in which outcomes move, unless the spec names one."""
    names, ambiguity = spec.problem.outcomes or [], spec.ambiguity
    outcomes = today.scenarios(errors.scores)[0]
    for name, limits in ambiguity.support.items():
        outcomes[:, names.index(name)] = outcomes[:, names.index(name)].clip(limits.min, limits.max)
    scale = dict(zip(names, outcome_scales(spec, today.spread)[0].tolist(), strict=True)) | dict.fromkeys(
        FEATURES, 1.0
    )
    outcomes = within_constraints(outcomes, spec, np.array([scale[name] for name in names]))
    events = {name: value for name, value in spec.context.items() if name in names}
    own = spec.model_copy(
        update={"context": events, "ambiguity": ambiguity.model_copy(update={"scale": scale})}
    )
    series = Series((), errors.rows, outcomes, tuple(errors.features.T))
    context = Contexts.at(np.array([[errors.neighbourhood.steadiness * today.steadiness[0], 0.0]]), {})
    return TrainingSet(own, tuple(map(Feature, FEATURES)), series), context


def outcome_scales(spec: Spec, spread: Floats) -> Floats:
    scale, names = spec.ambiguity.scale, spec.problem.outcomes or []
    stated = scale if isinstance(scale, dict) else dict.fromkeys(names, 1.0) if scale == "none" else {}
    units = np.array([stated.get(name, np.nan) for name in names])
    return np.where(np.isnan(units), spread, units)


def on_errors(setting: Setting, errors: PastErrors) -> Setting:
    """The forecast has already used the features, so `auto` can afford many more rows than on raw data."""
    if setting.rule.kind != "auto":
        return setting
    count = min(len(errors), max(AUTO_FEWEST, math.ceil(errors.neighbourhood.share * len(errors))))
    return replace(setting, alpha=AlphaSpec.model_construct(neighbors=count))


def counted_rows(setting: Setting, errors: PastErrors) -> float:
    """The rows that a trimming stands for, under a rule that needs no distances."""
    return on_errors(setting, errors).rule.mass(np.zeros(len(errors)), 1.0).rows

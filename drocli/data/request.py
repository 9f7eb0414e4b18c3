"""What the user asks for: a spec with the options laid over it, and that spec resolved against a table.

Resolving spells each name as the table does, and fills in the defaults.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from drocli.catalogue import method_named, problem_type_named
from drocli.data.calendar import infer_period
from drocli.data.parameters import with_parameters_resolved
from drocli.errors import InputError, listing, shown
from drocli.names import Names, fold
from drocli.parallel import Runner
from drocli.problems import (
    check_keys,
    compile_problem,
    default_type,
    implied_type,
    support_constraints,
    undecided_names,
)
from drocli.spec import (
    STOCK_KEYS,
    Derived,
    ForecastColumn,
    Mistakes,
    Override,
    ProblemSpec,
    Region,
    Spec,
    SpecSource,
    checked_spec,
    parse,
    parse_context,
    raw_spec,
    read_yaml,
)
from drocli.tables import Table

_SHORT_FORMS = {
    "alpha": ("ambiguity", "alpha"),
    "excess": ("ambiguity", "budget", "excess"),
    "budget": ("ambiguity", "budget", "total"),
    "p": ("ambiguity", "p"),
    "method": ("method",),
    "seed": ("tune", "seed"),
}
# Errors are in units of their own spread, so the useful budgets are small and alike from table to table.
EXCESSES = [round(step * size, 4) for size in (0.001, 0.01, 0.1) for step in (1, 2, 3, 4.5, 7)] + [1.0, 3.0]
# A fitted forecast errs more on later rows than its own validation shows, by about what this budget adds.
MIN_AUTO_EXCESS = 0.03
# Under `forecast: volatility` a budget is spent on the largest position, so it grows with the assets.
EXCESS_AN_ASSET, MAX_ASSETS_COUNTED = 0.001, 20
VOLATILITY_STEPS = (1, 2, 3, 5, 10, 20, 50, 200)
# The margin on the volatility carries the caution, and a few held-out tail rows are a noisy guide to more.
VOLATILITY_RELIABILITY = 0.5


@dataclass(eq=False)
class Request:
    """A checked spec, the values of a bare `--context`, and where each key came from."""

    spec: Spec
    mistakes: Mistakes
    bare: list[str] = field(default_factory=list)
    # A saved spec already says how its rows were sorted and its cells were read, so nothing is assumed.
    is_saved: bool = False
    # The first rows of a table of contexts, which may give parameters that the data lacks.
    contexts: Table | None = None


def load(source: SpecSource, overrides: Sequence[Override] = (), bare: Sequence[str] = ()) -> Request:
    """A checked request from a spec in any form, with `overrides` laid over it."""
    raw, mistakes = raw_spec(source, overrides)
    if isinstance(raw.get("problem"), dict):
        check_keys(raw["problem"], mistakes)
    return Request(checked_spec(raw, mistakes), mistakes, list(bare))


def request_from(
    spec: SpecSource, settings: Sequence[Override], short: Mapping[str, Any], context: Any
) -> Request:
    """A request from `--set`, short options such as `--alpha`, and a context as a map or as text."""
    overrides = list(settings)
    if short.get("excess") is not None and short.get("budget") is not None:
        raise InputError("--excess and --budget both set the budget.\nKeep one: --budget is the total.")
    for name, value in short.items():
        if value is not None:
            path = ("ambiguity", "budget") if (name, value) == ("budget", "tune") else _SHORT_FORMS[name]
            read = _parse_value(value, f"--{name}") if isinstance(value, str) else value
            overrides.append(Override(path, value if read is None else read, f"--{name}"))
    bare: list[str] = []
    if isinstance(context, Mapping):
        named = dict(context)
    else:
        parts = [] if context is None else context if isinstance(context, list | tuple) else [context]
        named, bare = parse_context([str(each) for each in parts])
    overrides += [Override(("context", str(name)), value, "--context") for name, value in named.items()]
    return load(spec, overrides, bare)


def parse_setting(text: str) -> Override:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {shown(text)} is not KEY=VALUE.\nWrite it as --set ambiguity.p=2.")
    return Override(split_key(key), _parse_value(value, "--set"), "--set")


def split_key(key: str) -> tuple[str, ...]:
    """Column names may hold dots, so the last part of a key under a map by name is taken whole."""
    parts = key.strip().split(".")
    by_name = (
        1 if parts[0] == "context" else 2 if parts[0] == "problem" and parts[1:2] != ["decisions"] else None
    )
    if by_name and len(parts) > by_name + 1 and parts[-1] not in ("min", "max"):
        return (*parts[:by_name], ".".join(parts[by_name:]))
    return tuple(parts)


def _parse_value(text: str, option: str) -> Any:
    """YAML for a list, a map or quoted text; anything else is taken as it stands."""
    text = text.strip()
    if text[:1] in ("[", "{") or (len(text) > 1 and text[0] == text[-1] and text[0] in "\"'"):
        return read_yaml(text, option).value
    return None if text in ("", "null", "~") else text


def resolve(request: Request, table: Table, runner: Runner, offered: Sequence[str] | None = None) -> Spec:
    """The spec as it applies to this table. `offered` columns are the features if nothing names any."""
    return _Resolver(request, table, runner).resolve(offered)


class _Resolver:
    """Replaces `spec` section by section, and gathers all mistakes before it reports any."""

    def __init__(self, request: Request, table: Table, runner: Runner) -> None:
        self.spec, self.bare, self.mistakes = request.spec, request.bare, request.mistakes
        self.table, self.runner = table, runner
        self.columns = Names(table.names, "column")
        self.tables = [table] if request.contexts is None else [table, request.contexts]
        added = [
            *self.spec.data.derive,
            *(name for name in self.spec.parameters or [] if name not in self.columns),
        ]
        self.known = Names([*table.names, *added], "column") if added else self.columns

    def resolve(self, offered: Sequence[str] | None) -> Spec:
        if self.spec.forecast not in (None, "none", "regression"):
            self.spec = _with_time(self.spec, self.table, self.runner)
        self._data()
        self._context()
        self._outcomes(offered)
        self._features(offered)
        if self.spec.forecasts:
            self.spec = _with_forecast_keys(self.spec, self.table, self.mistakes, self.runner)
        self._ambiguity()
        if self.spec.problem.outcomes:
            self._defaults()
            if self.spec.forecast == "volatility":
                self.spec = _with_volatility_keys(self.spec, self.mistakes, self.runner)
        self.mistakes.check()
        return self.spec

    def _spelled(
        self, names: Names, given: Iterable[str], *path: str, by_name: bool = False
    ) -> dict[str, str]:
        """Each known name as the table spells it; unknown ones are noted as mistakes."""
        found: dict[str, str] = {}
        seen = set()
        for position, name in enumerate(given):
            with self.mistakes.at(*path, name if by_name else position):
                if (spelled := names.spelled(name)) in seen:
                    raise InputError(f"{shown(name)} is named twice. Keep one.")
                found[name] = spelled
                seen.add(spelled)
        return found

    def _listed(self, names: Names, given: Iterable[str], *path: str) -> list[str]:
        return list(self._spelled(names, given, *path).values())

    def _keyed(self, names: Names, given: dict[str, Any], *path: str) -> dict[str, Any]:
        return {new: given[old] for old, new in self._spelled(names, given, *path, by_name=True).items()}

    def _data(self) -> None:
        data = self.spec.data
        time = self._listed(self.columns, [data.time] if data.time else [], "data", "time")
        groups = self._listed(self.columns, data.group_by, "data", "group_by")
        categories = self._listed(self.columns, data.categories, "data", "categories")
        self.spec = self.spec.changed(
            data={"time": next(iter(time), None), "group_by": groups, "categories": categories}
        )
        for key in ("as_written", "empty_is_none"):
            if names := getattr(data, key):
                self.spec = self.spec.changed(data={key: self._listed(self.columns, names, "data", key)})
        if data.period or data.gaps:
            with self.mistakes.at("data", "period" if data.period else "gaps"):
                self._period()

    def _period(self) -> None:
        data = self.spec.data
        dates = self.table.dates(data.time).values if data.time else None
        if dates is None or np.isnat(dates).all():
            raise InputError("periods need dates. Name their column in data.time.")
        if data.gaps == "zero" and data.prices:
            raise InputError("a period without a price cannot count as zero. Set data.gaps: missing.")
        if not data.period:
            self.spec = self.spec.changed(data={"period": infer_period(dates[~np.isnat(dates)])})
            self.runner.note(f"assuming data.period: {self.spec.data.period}.")

    def _context(self) -> None:
        spec = self.spec
        context = self._keyed(self.known, spec.context, "context")
        features = None if spec.features is None else self._listed(self.known, spec.features, "features")
        parameters = spec.parameters and self._listed(self.known, spec.parameters, "parameters")
        if self.bare:
            taken = set(map(fold, [*(spec.problem.outcomes or []), *spec.data.group_by, *(parameters or [])]))
            named = [name for name in context if fold(name) not in taken]
            order = features or named or numbered_columns(self.table.names, "z")
            if len(order) > len(self.bare):
                order = [name for name in order if name not in spec.data.derive]
            if len(order) != len(self.bare):
                expected = (
                    f"the features are {listing(order)}" if order else "there is no column z or z1, z2, ..."
                )
                raise InputError(
                    f"--context has {len(self.bare)} bare value{'s' * (len(self.bare) > 1)}, "
                    f"but {expected}.\n"
                    "Give one value for each feature, or name them: --context temperature=18."
                )
            context |= dict(zip(order, self.bare, strict=True))
            self.mistakes.options |= {("context", name): "--context" for name in order}
        self.spec = spec.changed(context=context, features=features, parameters=parameters or None)

    def _outcomes(self, offered: Sequence[str] | None) -> None:
        problem = self.spec.problem
        given = problem.outcomes
        if given is None and problem.loss:
            names = (name for name in undecided_names(self.spec) if name in self.columns)
            given = list(dict.fromkeys(map(self.columns.spelled, names)))
        if not given:
            self.mistakes.check()
            given = self._guessed_outcomes(Names(offered or [], "column"))
            self.runner.note(f"assuming the outcome{'s' * (len(given) > 1)} {listing(given)}.")
        outcomes = self._listed(self.columns, given, "problem", "outcomes")
        self.spec = self.spec.changed(problem={"outcomes": outcomes if len(outcomes) == len(given) else None})

    def _guessed_outcomes(self, offered: Names) -> list[str]:
        spec, data = self.spec, self.spec.data
        if found := [
            name for name in numbered_columns(self.table.names, "y") if name not in (spec.features or [])
        ]:
            return found
        used = [
            *spec.context,
            *(spec.features or []),
            *(spec.parameters or []),
            *region_names(spec.region),
            *data.group_by,
            *data.categories,
            *(spec.forecast.column if isinstance(spec.forecast, ForecastColumn) else []),
        ]
        taken = Names([*used, data.time or "", *(parse(data.where).names if data.where else [])], "column")
        left = [name for name in self.table.names if name not in taken and self.table.kind(name) == "number"]
        left = [name for name in left if not self.table.numbers(name).missing.all()]
        left = [name for name in left if name not in offered] or left
        sold_out_columns = Names(parse(data.sold_out).names if data.sold_out else [], "column")
        left = [name for name in left if name not in sold_out_columns] or left
        kind = self._stated_type()
        portfolio = data.prices or (kind is not None and problem_type_named(kind).decides_weights)
        if len(left) == 1 or (left and portfolio):
            return left
        cause = f"it could be any of {listing(left)}" if left else "no numeric column is left for it"
        raise InputError(
            f"cannot tell which column of {self.table.name} is the outcome: {cause}.\n"
            "Name it with --set problem.outcomes=NAME, or start a spec with `drotrimm init DATA`."
        )

    def _features(self, offered: Sequence[str] | None) -> None:
        spec, data = self.spec, self.spec.data
        outcomes = spec.problem.outcomes or []
        in_region = []
        for name in region_names(spec.region):
            with self.mistakes.at("region"):
                in_region.append(self.known.spelled(name))
        dated = data.time and (data.period or self.table.kind(data.time) != "number")
        others = {*outcomes, *data.group_by, *(spec.parameters or []), *([data.time] if dated else [])}
        named = [name for name in [*spec.context, *in_region] if name not in others]
        features = list(dict.fromkeys([*(spec.features or []), *named, *self._implied_features(named)]))
        if spec.features is None and not named and offered is not None:
            usable = (self.columns.spelled(name) for name in offered if name in self.columns)
            added = [
                n for n in usable if n not in {*others, *features, data.time} and self.table.kind(n) != "date"
            ]
            features = added + features
            if added:
                self.runner.note(f"assuming the feature{'s' * (len(added) > 1)} {listing(added)}.")
        for name in features:
            path = ("features",) if name in (spec.features or []) else ("context", name)
            if name in outcomes:
                self.mistakes.add(
                    path, f"{shown(name)} is an outcome, unknown in advance. Use a lag of it instead."
                )
            elif name not in data.derive and name not in self.columns:
                self.mistakes.add(
                    path, f"the data has no column {shown(name)}. List it under parameters only."
                )
            elif name not in data.derive and name not in data.categories and self.table.kind(name) == "date":
                self.mistakes.add(
                    path, f"{shown(name)} holds dates. Make it data.time, and derive calendar features."
                )
        derive = {name: self._derived(name, rule, outcomes) for name, rule in data.derive.items()}
        self.spec = spec.changed(features=features, data={"derive": derive})

    def _implied_features(self, named: list[str]) -> list[str]:
        """The derived ones, unless `features` is given. To trim by volatility again would only lose rows."""
        spec = self.spec
        rules = spec.data.derive if spec.features is None else {}
        follows = method_named(spec.method).follows_volatility(spec) and spec.ambiguity.alpha == "auto"
        follows &= not spec.tune.alpha and spec.ambiguity.metric == "plain"
        spare = [name for name, rule in rules.items() if follows and rule.volatility and name not in named]
        if spare:
            self.runner.note(
                f"the forecast follows volatility itself, so the feature {listing(spare)} plays no part. "
                "List it under features to use it as well."
            )
        return [name for name in rules if name not in spare]

    def _derived(self, name: str, rule: Derived, outcomes: list[str]) -> Derived:
        data = self.spec.data
        with self.mistakes.at("data", "derive", name):
            if name in Names([*outcomes, *data.group_by, data.time or ""], "column"):
                raise InputError("this name is taken. Rename the feature.")
            if rule.calendar and not (data.time and (data.period or self.table.holds_dates(data.time))):
                raise InputError("a calendar feature needs dates. Name their column in data.time.")
            if not rule.calendar and rule.of is None and len(outcomes) != 1:
                raise InputError("say which column to look back on, with `of: NAME`.")
            if not rule.calendar:
                return rule.model_copy(update={"of": self.columns.spelled(rule.of or outcomes[0])})
        return rule

    def _ambiguity(self) -> None:
        spec, ambiguity = self.spec, self.spec.ambiguity
        outcomes = Names(spec.problem.outcomes, "outcome") if spec.problem.outcomes else self.known
        scale = ambiguity.scale
        if isinstance(scale, dict):
            scale = self._keyed(self.known, scale, "ambiguity", "scale")
        support = self._keyed(outcomes, ambiguity.support, "ambiguity", "support")
        if ambiguity.metric == "learned" and (spec.region or not spec.features):
            reason = "cannot measure the way to a region" if spec.region else "needs features to learn from"
            self.mistakes.add(("ambiguity", "metric"), f"a learned metric {reason}. Use metric: plain.")
        self.spec = spec.changed(ambiguity={"scale": scale, "support": support})

    def _stated_type(self) -> str | None:
        return self.spec.problem.type or implied_type(self.spec.problem.model_fields_set)

    def _defaults(self) -> None:
        problem = self.spec.problem
        kind = self._stated_type() or default_type(len(problem.outcomes or []) > 1, self.spec.data.prices)
        defaults = problem_type_named(kind).defaults(problem)
        defaults = {key: value for key, value in defaults.items() if getattr(problem, key) is None}
        if problem.type is None and problem.loss is None:
            values = " and ".join(f"{key} {value:g}" for key, value in defaults.items())
            self.runner.note(f"assuming a {kind}{' with ' + values if values else ''}.")
        filled: ProblemSpec = problem.model_copy(update={"type": kind, **defaults})
        self.spec = self.spec.changed(problem=filled)
        if self.spec.ambiguity.support_constraints:
            support_constraints(self.spec, self.mistakes)
        if self.spec.parameters:
            self.spec = with_parameters_resolved(self.spec, self.tables, self.mistakes, self.runner)
        else:
            compile_problem(filled, self.mistakes)


def numbered_columns(names: Iterable[str], letter: str) -> list[str]:
    """The columns `z`, or `z1`, `z2`, ..., in the order of their numbers."""
    pattern = re.compile(rf"{letter}[0-9]{{0,9}}")
    found = [name for name in names if pattern.fullmatch(fold(name))]
    return sorted(found, key=lambda name: int(fold(name)[1:] or 0))


def region_names(region: Region | None) -> list[str]:
    """The features that a region constrains."""
    if region is None:
        return []
    constrained = [name for text in region.constraints for name in parse(text).names]
    return constrained + list(region.ball.center if region.ball else [])


def _with_time(spec: Spec, table: Table, runner: Runner) -> Spec:
    """The spec with `data.time` set, if it names none and the table has just one column of dates."""
    dates = [] if spec.data.time else [name for name in table.names if table.kind(name) == "date"]
    if len(dates) != 1:
        return spec
    runner.note(f"assuming data.time: {dates[0]}.")
    return spec.changed(data={"time": dates[0]})


def _with_forecast_keys(spec: Spec, table: Table, mistakes: Mistakes, runner: Runner) -> Spec:
    """The spec with what a forecast implies for its other keys. It must have outcomes and features."""
    if spec.region:
        mistakes.add(("region",), "a forecast needs one value of each feature. Remove region or forecast.")
    if spec.ambiguity.metric == "learned":
        runner.note("the forecast learns from the features itself, so metric: learned plays no part.")
    if isinstance(spec.forecast, ForecastColumn):
        with mistakes.at("forecast", "column"):
            columns = _forecast_columns(spec.forecast.column, spec.problem.outcomes or [], table)
            features = list(dict.fromkeys([*(spec.features or []), *columns]))
            spec = spec.changed(forecast={"column": columns}, features=features)
    elif spec.forecast == "regression":
        if spec.problem.carries_stock:
            subject = "stock" if spec.problem.lead_time is None else "a lead time"
            mistakes.add(("forecast",), f"{subject} needs rows in time order. Set forecast: auto.")
        if derived := [name for name in spec.features or [] if name in spec.data.derive]:
            runner.warn(f"forecast: regression ignores time, so {listing(derived)} plays no part.")
    elif not spec.data.time:
        runner.warn(
            "data.time is not set, so the rows are taken to be evenly spaced, oldest first. "
            "If they are in no order, the decision and its bound can be far off: set forecast: regression."
        )
    return with_error_tuning(spec)


def _with_volatility_keys(spec: Spec, mistakes: Mistakes, runner: Runner) -> Spec:
    if problem_type_named(spec.problem.type).decides_orders:
        mistakes.add(("forecast",), "volatility is for returns, not for demand. Set forecast: auto.")
    if not (spec.data.time or spec.data.prices):
        runner.warn(
            "data.time is not set, so the last rows are taken to be the latest, and set the volatility."
        )
    if "reliability" not in spec.tune.model_fields_set:
        spec = spec.changed(tune={"reliability": VOLATILITY_RELIABILITY})
    least = EXCESS_AN_ASSET * min(len(spec.problem.outcomes or []), MAX_ASSETS_COUNTED)
    return _tuned_tightly(spec, [round(least * step, 4) for step in VOLATILITY_STEPS])


def _forecast_columns(given: list[str], outcomes: list[str], table: Table) -> list[str]:
    columns = [Names(table.names, "column").spelled(name) for name in given]
    if outcomes and len(columns) != len(outcomes):
        raise InputError(f"it takes a column for each outcome. List them in the order {listing(outcomes)}.")
    for name in columns:
        if name in outcomes:
            raise InputError(f"{shown(name)} is an outcome. Name the column that forecasts it.")
        if table.kind(name) != "number":
            raise InputError(f"{shown(name)} does not hold numbers. Name the column of forecasts.")
    return columns


def with_error_tuning(spec: Spec) -> Spec:
    """The spec with the tuning that suits a forecast's errors."""
    usual = [each for each in EXCESSES if each >= MIN_AUTO_EXCESS or spec.forecast != "auto"]
    return _tuned_tightly(spec.changed(ambiguity={"metric": "plain"}), usual)


def _tuned_tightly(spec: Spec, excesses: list[float]) -> Spec:
    """The cost hardly changes with the budget, so choosing by cost would only loosen the bound at random."""
    select = {} if "select" in spec.tune.model_fields_set else {"select": "tightest"}
    return spec.changed(tune={"excess": spec.tune.excess or excesses} | select)


def for_planning(request: Request, table: Table, runner: Runner) -> Request:
    """The request without derived features: a forecast has its own, and these cost the first rows."""
    if request.spec.forecast == "regression":
        return request
    spec = request.spec if request.spec.data.across else _with_time(request.spec, table, runner)
    if spec.forecasts and method_named(spec.method).has_alpha and spec.data.derive:
        derived = Names(spec.data.derive, "feature")
        features = spec.features and [name for name in spec.features if name not in derived]
        context = {name: value for name, value in spec.context.items() if name not in derived}
        spec = spec.changed(features=features, context=context, data={"derive": {}})
    return replace(request, spec=spec)


def refuse_stock_keys(spec: Spec) -> None:
    """Refuse the keys on stock, for the commands that decide one series and one period at a time."""
    for key in (*STOCK_KEYS, "shared_limits"):
        if getattr(spec.problem, key) is not None:
            raise InputError(
                f"problem.{key} is for `plan` and `backtest`, which see all series and their stock.\n"
                f"Use `drotrimm plan`, or remove the key with --set problem.{key}=null."
            )

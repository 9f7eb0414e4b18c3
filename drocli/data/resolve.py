"""A spec checked against its table: names spelled as the table spells them, and defaults filled in."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from drocli.catalogue import problem_type_named
from drocli.data.forecast_keys import with_forecast_keys, with_time
from drocli.data.request import Request
from drocli.data.shaping.timeline import spacing
from drocli.errors import InputError, listing, shown
from drocli.names import Names, fold
from drocli.parallel import Runner
from drocli.problems import compile_problem, default_type, implied_type, support_walls, undecided_names
from drocli.spec import Derived, ForecastColumn, ProblemSpec, Region, Spec, parse
from drocli.tables import Table


def resolve(request: Request, table: Table, runner: Runner, offered: Sequence[str] | None = None) -> Spec:
    """`offered` are columns that may serve as features when nothing else names any."""
    return _Resolver(request, table, runner).resolve(offered)


def numbered(names: Iterable[str], letter: str) -> list[str]:
    """The columns `z`, or `z1`, `z2`, ..., in the order of their numbers."""
    pattern = re.compile(rf"{letter}[0-9]{{0,9}}")
    found = [name for name in names if pattern.fullmatch(fold(name))]
    return sorted(found, key=lambda name: int(fold(name)[1:] or 0))


def region_names(region: Region | None) -> list[str]:
    if region is None:
        return []
    limited = [name for text in region.constraints for name in parse(text).names]
    return limited + list(region.ball.center if region.ball else [])


class _Resolver:
    def __init__(self, request: Request, table: Table, runner: Runner) -> None:
        self.spec, self.bare, self.mistakes = request.spec, request.bare, request.mistakes
        self.table, self.runner = table, runner
        self.columns = Names(table.names, "column")
        derived = self.spec.data.derive
        self.known = Names([*table.names, *derived], "column") if derived else self.columns

    def resolve(self, offered: Sequence[str] | None) -> Spec:
        if self.spec.forecasts and self.spec.forecast != "regression":
            self.spec = with_time(self.spec, self.table, self.runner)
        self._data()
        self._context()
        self._outcomes(offered)
        self._features(offered)
        if self.spec.forecasts:
            self.spec = with_forecast_keys(self.spec, self.table, self.mistakes, self.runner)
        self._ambiguity()
        if self.spec.problem.outcomes:
            self._defaults()
        self.mistakes.check()
        return self.spec

    def _spelled(
        self, names: Names, given: Iterable[str], *path: str, by_name: bool = False
    ) -> dict[str, str]:
        """Each known name as the table spells it; unknown ones are noted as mistakes."""
        found: dict[str, str] = {}
        seen = set()
        for place, name in enumerate(given):
            with self.mistakes.at(*path, name if by_name else place):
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
            self.spec = self.spec.changed(data={"period": spacing(dates[~np.isnat(dates)])})
            self.runner.note(f"assuming data.period: {self.spec.data.period}.")

    def _context(self) -> None:
        spec = self.spec
        context = self._keyed(self.known, spec.context, "context")
        features = None if spec.features is None else self._listed(self.known, spec.features, "features")
        if self.bare:
            taken = {*map(fold, spec.problem.outcomes or []), *map(fold, spec.data.group_by)}
            named = [name for name in context if fold(name) not in taken]
            order = features or named or numbered(self.table.names, "z")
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
        self.spec = spec.changed(context=context, features=features)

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
        if found := [name for name in numbered(self.table.names, "y") if name not in (spec.features or [])]:
            return found
        used = [
            *spec.context,
            *(spec.features or []),
            *region_names(spec.region),
            *data.group_by,
            *data.categories,
            *(spec.forecast.column if isinstance(spec.forecast, ForecastColumn) else []),
        ]
        taken = Names([*used, data.time or "", *(parse(data.where).names if data.where else [])], "column")
        left = [name for name in self.table.names if name not in taken and self.table.kind(name) == "number"]
        left = [name for name in left if not self.table.numbers(name).missing.all()]
        left = [name for name in left if name not in offered] or left
        marks = Names(parse(data.sold_out).names if data.sold_out else [], "column")
        left = [name for name in left if name not in marks] or left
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
        others = {*outcomes, *data.group_by, *([data.time] if dated else [])}
        named = [name for name in [*spec.context, *in_region] if name not in others]
        features = list(
            dict.fromkeys([*(spec.features or []), *named, *(data.derive if spec.features is None else [])])
        )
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
            elif name not in data.derive and name not in data.categories and self.table.kind(name) == "date":
                self.mistakes.add(
                    path, f"{shown(name)} holds dates. Make it data.time, and derive calendar features."
                )
        derive = {name: self._derived(name, rule, outcomes) for name, rule in data.derive.items()}
        self.spec = spec.changed(features=features, data={"derive": derive})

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
            support_walls(self.spec, self.mistakes)
        compile_problem(filled, self.mistakes)

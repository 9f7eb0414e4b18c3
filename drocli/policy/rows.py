"""The paper's own policy: each series is decided from its own past rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drocli.catalogue import method_named
from drocli.data import ContextRows, Feature, Series
from drocli.errors import DrotrimmError
from drocli.learning import TrainingSet, Volatility, ignores_volatility, volatility_warnings
from drocli.methods import (
    Decided,
    Formulation,
    Setting,
    Tuned,
    TuningSet,
    can_bootstrap,
    decide,
    given_budget,
    needs_tuning,
    tune_by_bootstrap,
    tune_by_cross_validation,
)
from drocli.model import Contexts, Floats, Ints, Model
from drocli.parallel import Runner, run_tasks
from drocli.policy.base import Policy, split
from drocli.problems import NO_CHANGES, Changes
from drocli.solvers import batch_size, is_vectorized
from drocli.spec import Spec

QUERIES_A_TASK, QUERIES_A_TASK_ONE_ITEM = 32, 256


@dataclass(eq=False)
class RowQueries:
    """For each query, the index of its series and its context.

    `changes` says how each query's problem differs from the spec's. `volatility` has each
    asset's, for `forecast: volatility`; by default it is that of the fit.
    """

    series: Ints
    contexts: Contexts
    changes: Changes = NO_CHANGES
    volatility: Floats | None = None

    def __len__(self) -> int:
        return len(self.series)

    def take(self, index: Ints) -> "RowQueries":
        volatility = None if self.volatility is None else self.volatility[index]
        return RowQueries(self.series[index], self.contexts.take(index), self.changes[index], volatility)

    @staticmethod
    def at(
        series: Ints, points: Floats, features: Sequence[Feature], changes: Changes = NO_CHANGES
    ) -> "RowQueries":
        categories = {j: len(each.labels) for j, each in enumerate(features) if each.labels is not None}
        return RowQueries(series, Contexts.at(points, categories), changes)


class RowsPolicy(Policy[RowQueries]):
    """With `in_time_order`, tuning holds out runs of rows, so that neighbours do not vouch for each other.

    Under `forecast: volatility`, the rows are rescaled to the volatility at `time`, or after the last row.
    """

    def __init__(
        self,
        spec: Spec,
        features: tuple[Feature, ...],
        series: Sequence[Series],
        in_time_order: bool,
        time: np.datetime64 | float | None = None,
    ) -> None:
        super().__init__(spec)
        self.features, self.series, self._in_time_order = features, series, in_time_order
        self._training: dict[int, TrainingSet] = {}
        self._warnings: dict[int, list[str]] = {}
        self.volatility: list[Volatility] = []
        if method_named(spec.method).follows_volatility(spec):
            self.volatility, self._in_time_order = list(map(Volatility, series)), True
            self.series = [each.rescaled(spec, each.at(time)) for each in self.volatility]

    def queries(self, rows: ContextRows) -> RowQueries:
        """For a table of contexts. A row with a time takes the volatility of that time."""
        queries = RowQueries(rows.series, rows.contexts, Changes(rows.parameters))
        if self.volatility and any(time is not None for time in rows.times):
            pairs = zip(rows.series, rows.times, strict=True)
            queries.volatility = np.array([self.volatility[k].at(time) for k, time in pairs])
        return queries

    def training(self, series: int) -> TrainingSet:
        if series not in self._training:
            self._training[series] = TrainingSet(self.spec, self.features, self.series[series])
        return self._training[series]

    def training_for(self, query: RowQueries) -> TrainingSet:
        """The rows of the first query."""
        series = int(query.series[0])
        training = self.training(series)
        if self.volatility and query.volatility is not None:
            training = training.with_rows(self.volatility[series].rescaled(self.spec, query.volatility[0]))
        return training

    @cached_property
    def model(self) -> Model:
        """That of the first series. The others have the same decisions."""
        return method_named(self.spec.method).model(self.training(0))

    def prepare(self, series: int) -> None:
        """Work out now what a series' first decision would: its scales, and any forest."""
        training = self.training(series)
        _ = training.metric
        if method_named(self.spec.method).uses_forest(self.spec):
            _ = training.forest

    def fit(self, queries: RowQueries, runner: Runner) -> None:
        self.fit_series(queries.series.tolist(), runner)

    def fit_series(self, series: Iterable[int], runner: Runner, like: Contexts | None = None) -> None:
        """Tune these series by cross-validation, for contexts with the intervals of `like`, or for points."""
        new = sorted(set(series) - set(self.tuned))
        if new and needs_tuning(self.spec):
            sets = [
                TuningSet(self.spec, self.features, self.series[k], self._in_time_order, like) for k in new
            ]
            self.tuned.update(zip(new, tune_by_cross_validation(sets, runner), strict=True))
        else:
            self.tuned.update(dict.fromkeys(new, Tuned(self.spec)))

    def tune_at(self, series: int, context: Contexts, nearness: Floats, runner: Runner) -> Tuned:
        """Tune for one context alone, by the paper's bootstrap wherever that can score it fairly."""
        spec, training, method = self.spec, self.training(series), method_named(self.spec.method)
        if (
            spec.ambiguity.metric == "learned"
            or method.uses_forest(spec)
            or not can_bootstrap(training, context)
        ):
            rows = TuningSet(spec, self.features, self.series[series], self._in_time_order)
            [self.tuned[series]] = tune_by_cross_validation([rows], runner)
        else:
            distance = nearness if method.has_alpha else training.metric.distances(context)[0]
            self.tuned[series] = tune_by_bootstrap(training, context, distance, runner)
        return self.tuned_for(series)

    def formulate(self, query: RowQueries) -> Formulation:
        setting = Setting.of(self.tuned_for(int(query.series[0])).spec)
        [training] = self.training_for(query).each_with(query.changes, 1)
        if isinstance(training, DrotrimmError):
            raise training
        return setting.formulation(training, query.contexts)

    def volatility_warnings(self, query: RowQueries, past: Series) -> list[str]:
        """What `solve` would say of volatility for the first query, after the rows `past`."""
        try:
            rows = self.formulate(replace(query, changes=NO_CHANGES)).problem.rows
        except DrotrimmError:
            # Deciding reports it.
            return []
        return volatility_warnings(self.spec, past, rows)

    def warnings(self, series: int) -> list[str]:
        """Of a series that is fitted. Contexts may be what-ifs, so volatility is judged at its last row's."""
        if series not in self._warnings:
            tuned, rows = self.tuned[series], self.series[series]
            found = self._warnings[series] = tuned.warnings if isinstance(tuned, Tuned) else []
            if ignores_volatility(self.spec):
                latest = RowQueries.at(np.array([series]), rows.points[-1:], self.features)
                found += self.volatility_warnings(latest, rows)
        return self._warnings[series]

    def task_size(self, runner: Runner) -> int:
        """How many queries are worth sending to a worker at once."""
        most = QUERIES_A_TASK_ONE_ITEM if is_vectorized(self.model, runner.pyomo_solver) else QUERIES_A_TASK
        return min(most, batch_size(max(map(len, self.series))))

    def decide(
        self, queries: RowQueries, runner: Runner, warn: bool = False, explain: bool = False
    ) -> Decided:
        self.fit(queries, runner)
        decided, parts = self._undecided(len(queries)), split(len(queries), self.task_size(runner))
        shared, tasks = (self, runner.pyomo_solver, explain), [queries.take(part) for part in parts]
        for answer, part in zip(
            run_tasks(runner, "Deciding", _decide_part, shared, tasks), parts, strict=True
        ):
            decided.put(part, answer)
        return decided

    def decide_stream(self, parts: Iterable[RowQueries], runner: Runner) -> Iterator[Decided]:
        """Each part is one task, and the workers stay for all of them. Its series must have been fitted."""
        return run_tasks(runner, "Deciding", _decide_part, (self, runner.pyomo_solver, False), parts)

    def _undecided(self, count: int) -> Decided:
        return Decided.empty((count,), len(self.model.decisions.lower), len(self.spec.problem.outcomes or []))


def _decide_part(shared: tuple[RowsPolicy, str | None, bool], queries: RowQueries) -> Decided:
    policy, solver, explain = shared
    decided = policy._undecided(len(queries))
    for series in sorted(set(queries.series.tolist())):
        rows, tuned = np.flatnonzero(queries.series == series), policy.tuned[series]
        if isinstance(tuned, DrotrimmError):
            decided.fail(rows, tuned)
            continue
        own, setting, budget = queries.take(rows), Setting.of(tuned.spec), given_budget(tuned.spec)
        differ = policy.volatility and queries.volatility is not None
        rescaled = [policy.training_for(queries.take(row)) for row in rows[:, None]] if differ else []
        training = rescaled[0] if rescaled else policy.training(series)
        [answer] = decide(training, own.contexts, [setting], budget, solver, explain, own.changes, rescaled)
        decided.put(rows, answer.at_budget(0))
    return decided

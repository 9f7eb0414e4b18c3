"""`fit` and `batch`: a fitted policy, and its decision for each row of a table of contexts, as a stream."""

import hashlib
import heapq
import itertools
import json
import pickle
import sys
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from tempfile import SpooledTemporaryFile, gettempdir
from typing import TYPE_CHECKING, Any

import numpy as np

from drocli import __version__
from drocli.catalogue import method_named
from drocli.data import (
    ContextReader,
    Dataset,
    Inputs,
    Request,
    check_tuning_values,
    forecast_features,
    outcome_intervals,
    prepare_inputs,
    read,
    refuse_stock_keys,
    require_values,
    side_table_dialect,
    warn_of_problem_keys,
)
from drocli.errors import DrotrimmError, InputError, ParameterError, listing, shown
from drocli.learning import model_without_rows
from drocli.methods import Decided, Tuned, needs_tuning, what_was_tuned
from drocli.model import Contexts, Ints
from drocli.names import Names, fold
from drocli.parallel import Runner, on_one_thread
from drocli.policy.base import Policy, series_asked
from drocli.policy.rows import RowQueries, RowsPolicy
from drocli.results import BatchResult, BatchRow
from drocli.spec import Spec
from drocli.tables import Table, as_columns, stream_table

if TYPE_CHECKING:
    from drocli.forecast import Panel

ROWS_READ = 1024
MAX_WARNINGS = 5
MAX_BYTES_IN_MEMORY = 4_000_000
MAX_INTERVALS = 1024
MAX_AHEAD = 10_000


def batch(data: Any, request: Request, contexts: Any, runner: Runner) -> "Batch":
    if isinstance(data, str) and data == "-" and isinstance(contexts, str) and contexts == "-":
        raise InputError(
            "the data and the contexts cannot both come from standard input.\nSave one to a file."
        )
    refuse_stock_keys(request.spec)
    table = read(data, request.spec, runner)
    parts = stream_table(contexts, side_table_dialect(request.spec), runner.warn, ROWS_READ)
    first = next(parts)
    inputs = prepare_inputs(table, replace(request, contexts=first), runner, offered=first.names)
    return Batch(FittedPolicy(inputs, runner), first, parts, runner)


def fit(data: Any, request: Request, ahead: int, runner: Runner) -> "FittedPolicy":
    if type(ahead) is not int or not 0 < ahead <= MAX_AHEAD:
        raise InputError(
            f"ahead={shown(ahead)} is not allowed.\nUse a number of periods, from 1 to {MAX_AHEAD:,}."
        )
    refuse_stock_keys(request.spec)
    table = read(data, request.spec, runner)
    # No contexts are there to name the features. A forecast over time can do without any.
    over_time = request.spec.forecasts and request.spec.forecast != "regression"
    policy = FittedPolicy(prepare_inputs(table, request, runner, None if over_time else table.names), runner)
    policy._fit(ahead, runner)
    return policy


class FittedPolicy:
    """A spec fitted to a table: its scales, its forecast and its tuned budget. It can be pickled.

    Attributes:
        decisions: The names of the decisions.
        spec: The spec with its defaults filled in.
        warnings: What the fit warned of.

    Example:
        >>> import drocli, pickle
        >>> sales = {"heat": [10, 12, 14, 26, 28, 30], "ice": [20, 24, 22, 50, 60, 55]}
        >>> spec = {"problem": {"outcomes": ["ice"]}, "ambiguity": {"alpha": 0.5}}
        >>> policy = pickle.loads(pickle.dumps(drocli.fit(sales, spec, excess=0)))
        >>> policy.decide({"heat": [12, 28]}).to_polars()["decision.ice"].to_list()
        [24.0, 60.0]
    """

    def __init__(self, inputs: Inputs, runner: Runner) -> None:
        """Nothing is fitted yet. A batch fits only what its contexts need."""
        self._inputs = inputs
        self._spec = spec = inputs.spec.changed(context=inputs.spec.context | outcome_intervals(inputs))
        self._forecasts = method_named(spec.method).uses_forecast(spec)
        self._by_features: dict[tuple[int, ...], Policy[Any]] = {}
        self._by_intervals: dict[bytes, RowsPolicy] = {}
        self.decisions = list(model_without_rows(spec).decisions.names)
        self.warnings: list[str] = []
        if needs_tuning(spec):
            check_tuning_values(spec, inputs.table, runner)

    @property
    def spec(self) -> dict[str, Any]:
        return self._spec.to_dict()

    def decide(self, contexts: Any = None, *, jobs: int | None = 1) -> BatchResult:
        """What `batch` would return for these contexts.

        Args:
            contexts: A table in any form, or one context as a dict of values or a pandas row. None decides
                for the spec's context, and under a forecast for the next period of every series.
            jobs: The number of local worker processes. 1 starts none, and None uses all cores.

        Returns:
            A `BatchResult`. A row that fails raises nothing: check its `status` and `message`.

        Raises:
            InputError: The table of contexts as a whole is wrong.

        Example:
            See `FittedPolicy`.
        """
        runner = Runner.checked(jobs, None)
        runner.warnings += self.warnings
        source = self._next_contexts() if contexts is None else as_columns(contexts)
        tables = stream_table(source, side_table_dialect(self._spec), runner.warn, ROWS_READ)
        first = next(tables)
        self._warn_of_unused(first, runner)
        # For a few rows, a forecast's trees spend longer on waking threads than on their work.
        with on_one_thread() if self._forecasts and jobs == 1 else nullcontext():
            return Batch(self, first, tables, runner, is_given=contexts is not None).result()

    def _fit(self, ahead: int, runner: Runner) -> None:
        """For contexts that give one value of each feature, in any series, up to `ahead` periods on."""
        dataset = self._inputs.dataset
        if self._forecasts:
            known = np.zeros((ahead, len(dataset.features)))
            targets = self._panel.targets_for_periods(
                np.zeros(ahead, np.intp), self._panel.following(ahead), known
            )
            self._on_forecast(forecast_features(self._spec, dataset)).fit(targets, runner)
        else:
            policy = self._on_rows(range(len(dataset.series)), None, runner)
            failed = [each for each in policy.tuned.values() if isinstance(each, DrotrimmError)]
            if len(failed) == len(dataset.series):
                raise failed[0]
            for series in range(len(dataset.series)):
                policy.prepare(series)
        self.warnings = list(runner.warnings)

    @cached_property
    def _panel(self) -> "Panel":
        from drocli.forecast import Panel

        return Panel(self._inputs.dataset, self._spec)

    def _on_forecast(self, features: list[int]) -> Policy[Any]:
        """A forecast is fitted on the features that the contexts give."""
        from drocli.forecast import forecaster_for
        from drocli.policy.forecast import ForecastPolicy

        if (key := tuple(features)) not in self._by_features:
            self._by_features[key] = ForecastPolicy(
                self._spec, forecaster_for(self._spec, self._panel, features)
            )
        return self._by_features[key]

    def _on_rows(self, series: Iterable[int], intervals: Contexts | None, runner: Runner) -> RowsPolicy:
        """Tuned for these series. Contexts with `intervals` need a budget of their own."""
        spec, dataset, key = self._spec, self._inputs.dataset, pickle.dumps(intervals) if intervals else b""
        if key not in self._by_intervals:
            if key:
                self._by_intervals = {k: each for k, each in self._by_intervals.items() if not k}
            self._by_intervals[key] = RowsPolicy(
                spec, dataset.features, dataset.series, spec.data.time is not None
            )
        policy = self._by_intervals[key]
        policy.fit_series(series := sorted(series), runner, intervals)
        for index in series:
            for message in policy.warnings(index):
                _warn(dataset, index, message, runner)
        return policy

    def _next_contexts(self) -> dict[str, list[Any]]:
        """A row for each series that the context picks, with the context's single values."""
        spec, dataset, time = self._spec, self._inputs.dataset, self._spec.data.time
        keys = [dataset.series[index].key for index in series_asked(self._inputs)]
        values: dict[str, Any] = (
            {time: self._panel.calendar.text(self._panel.following(1)[0])} if time and self._forecasts else {}
        )
        values |= {name: each for name, each in spec.context.items() if isinstance(each, str | float | int)}
        columns = {group.name: [key[j] for key in keys] for j, group in enumerate(dataset.groups)}
        columns |= {name: [each] * len(keys) for name, each in values.items() if name not in columns}
        return columns or {"period": ["next"]}

    def _warn_of_unused(self, contexts: Table, runner: Runner) -> None:
        """`batch` would take these columns for features, had the spec named none."""
        spec, data = self._spec, self._inputs.table
        own = Names([*spec.known_in_advance, *(spec.problem.outcomes or [])], "column")
        if not spec.features and (unused := [n for n in contexts.names if data.has(n) and n not in own]):
            runner.warn(
                f"the policy was fitted without {listing(unused)}. List what it should use under features."
            )


def _warn(dataset: Dataset, series: int, message: str, runner: Runner) -> None:
    runner.warn(f"{dataset.describe(dataset.series[series])}: {message}".removeprefix(": "))


@dataclass(eq=False)
class _Part:
    """Some rows of the contexts: their cells as text, and the policy's queries for those that are `sound`.

    With parameters, `lines` says where each row stands.
    """

    cells: list[tuple[str, ...]]
    lines: list[str]
    queries: Any = None
    sound: Ints = field(default_factory=lambda: np.zeros(0, np.intp))
    errors: dict[int, DrotrimmError] = field(default_factory=dict)

    def rows(self, start: int, stop: int) -> "_Part":
        if self.queries is None:
            return _Part(self.cells[start:stop], self.lines[start:stop])
        own = np.arange(*self.sound.searchsorted([start, stop]))
        errors = {row - start: error for row, error in self.errors.items() if start <= row < stop}
        return _Part(
            self.cells[start:stop],
            self.lines[start:stop],
            self.queries.take(own),
            self.sound[own] - start,
            errors,
        )


class Batch:
    """A policy and the contexts that it will decide. They are read only as `parts` is consumed."""

    policy: Policy[Any]

    def __init__(
        self,
        fitted: FittedPolicy,
        first: Table,
        later: Iterator[Table],
        runner: Runner,
        is_given: bool = True,
    ) -> None:
        """Contexts that the user has given must have something to say."""
        self._fitted, self._inputs, self._runner = fitted, fitted._inputs, runner
        self._tables, self._name = itertools.chain([first], later), first.name
        self.columns, self.decisions = first.names, fitted.decisions
        self._read_ahead: _ReadAhead | None = None
        self._far_contexts = 0
        self._first_far: str | None = None
        spec, data = fitted._spec, self._inputs.table.name
        _refuse_clashes(first, self.decisions)
        warn_of_problem_keys(first, spec, runner)
        require_values(spec, first.names, first.name, self._inputs.asked, runner)
        follows_time = fitted._forecasts or spec.forecast == "volatility"
        if is_given and not (follows_time or spec.features or spec.parameters or spec.data.group_by):
            raise InputError(f"{first.name} shares no feature with {data}.\nGive its columns the same names.")
        if fitted._forecasts:
            self._from_forecast(first, is_given)
        else:
            self._from_rows(spec, first)

    def _from_forecast(self, first: Table, is_given: bool) -> None:
        from drocli.policy.targets import TargetReader

        reader = TargetReader(self._inputs, self._fitted._panel, first, self._runner, is_given)
        self.policy = self._fitted._on_forecast(reader.features)
        self._read: Callable[[Table], tuple[Any, Ints, dict[int, DrotrimmError]]] = reader.read
        self._rows_a_part = sys.maxsize

    def _from_rows(self, spec: Spec, first: Table) -> None:
        dataset, runner = self._inputs.dataset, self._runner
        reader, on_points = (
            ContextReader(self._inputs, first, runner),
            self._fitted._on_rows([], None, runner),
        )

        def read_queries(table: Table) -> tuple[RowQueries, Ints, dict[int, DrotrimmError]]:
            rows = reader.read(table)
            sound = np.flatnonzero(rows.series >= 0)
            self._far_contexts += reader.far(table, rows)
            self._first_far = reader.first_far
            return on_points.queries(rows).take(sound), sound, rows.errors

        self._read = read_queries
        if needs_tuning(spec):
            self._read_ahead = _ReadAhead(self._read_tables(skip=0))
            policy = self._fitted._on_rows(self._read_ahead.series, self._read_ahead.intervals, runner)
            runner.note(
                f"{what_was_tuned(spec)} on held-out rows{', once for each group' if dataset.groups else ''}."
            )
        else:
            policy = self._fitted._on_rows(range(len(dataset.series)), None, runner)
        self.policy, self._rows_a_part = policy, policy.task_size(runner)

    def result(self) -> BatchResult:
        rows = [row for rows in self.parts() for row in rows]
        return BatchResult(rows, self._runner.warnings, decisions=list(self.decisions))

    @property
    def unreliable(self) -> bool:
        return self.policy.unreliable

    @property
    def fingerprint(self) -> str:
        """Of all that a row's answer depends on, besides its own cells."""
        tuned = {
            series: each.spec.to_dict() if isinstance(each, Tuned) else str(each)
            for series, each in self.policy.tuned.items()
            if self._read_ahead
        }
        run = [
            __version__,
            self._inputs.table.sha256,
            self.policy.spec.to_dict(),
            self._runner.pyomo_solver,
            tuned,
        ]
        return hashlib.sha256(json.dumps(run).encode()).hexdigest()

    def parts(self, skip: int = 0) -> Iterator[list[BatchRow]]:
        """The rows in input order. Parts that end within the first `skip` rows come back unsolved."""
        size, done = self._rows_a_part, 0
        tables = self._read_ahead or self._read_tables(skip)
        parts: Iterator[_Part] = (
            table.rows(start, start + min(size, len(table.cells)))
            for table in tables
            for start in range(0, len(table.cells), size)
        )
        for part in parts:
            if (done := done + len(part.cells)) > skip:
                parts = itertools.chain([part], parts)
                break
            yield [BatchRow(self._context(cells), "skipped", None, None, None, "") for cells in part.cells]
        waiting: deque[_Part] = deque()

        def queries() -> Iterator[Any]:
            for part in parts:
                waiting.append(part)
                yield part.queries

        warnings: set[tuple[int, str]] = set()
        for decided in self.policy.decide_stream(queries(), self._runner):
            part = waiting.popleft()
            warnings |= {
                (part.queries.series[row], each) for row, own in decided.warnings.items() for each in own
            }
            yield self._rows(part, decided)
        self._summarise(warnings)

    def _read_tables(self, skip: int) -> Iterator[_Part]:
        done = 0
        for table in self._tables:
            done += len(table)
            cells = list(zip(*map(table.texts, self.columns), strict=True))
            lines = list(map(table.line, range(len(table)))) if self._inputs.spec.parameters else []
            yield _Part(cells, lines, *self._read(table)) if done > skip else _Part(cells, lines)

    def _context(self, cells: Sequence[str]) -> dict[str, str]:
        return dict(zip(self.columns, cells, strict=True))

    def _rows(self, part: _Part, decided: Decided) -> list[BatchRow]:
        errors = part.errors | {int(part.sound[row]): error for row, error in decided.errors.items()}
        figures = zip(
            decided.x.tolist(), decided.certificates.tolist(), decided.excesses.tolist(), strict=True
        )
        answers, rows = dict(zip(part.sound.tolist(), figures, strict=True)), []
        for row, context in enumerate(map(self._context, part.cells)):
            if error := errors.get(row):
                where = f"{self._name}, {part.lines[row]}, " if isinstance(error, ParameterError) else ""
                rows.append(
                    BatchRow(context, error.status, None, None, None, where + str(error).replace("\n", " "))
                )
            else:
                x, certificate, excess = answers[row]
                rows.append(
                    BatchRow(
                        context,
                        "optimal",
                        dict(zip(self.decisions, x, strict=False)),
                        certificate,
                        excess,
                        "",
                    )
                )
        return rows

    def _summarise(self, warnings: set[tuple[int, str]]) -> None:
        for series, message in sorted(warnings)[:MAX_WARNINGS]:
            _warn(self._inputs.dataset, series, f"{message}.", self._runner)
        if len(warnings) > MAX_WARNINGS and isinstance(self.policy, RowsPolicy):
            self._runner.warn(f"{len(warnings) - MAX_WARNINGS:,} more warnings on categories are not shown.")
        if self._far_contexts:
            self._runner.warn(
                f"{self._far_contexts:,} of the contexts lie far outside the data; "
                f"the nearest rows may say little. The first is in {self._first_far}."
            )


def _refuse_clashes(contexts: Table, decisions: Sequence[str]) -> None:
    own = {"status", "certificate", "excess", "message", *(fold(f"decision.{name}") for name in decisions)}
    for name in contexts.names:
        if fold(name) in own:
            raise InputError(
                f"{contexts.name} has a column {shown(name)}, which the output adds itself.\nRename it."
            )


class _ReadAhead:
    """The contexts, read to their end first, so that tuning does not depend on their order.

    `series` are those that they name. The parts wait in a temporary file.
    """

    def __init__(self, parts: Iterable[_Part]) -> None:
        self._file = SpooledTemporaryFile(MAX_BYTES_IN_MEMORY)  # noqa: SIM115
        self._close = weakref.finalize(self, _discard, self._file)
        self.series: set[int] = set()
        self._count = self._features = 0
        self._intervals: list[bytes] = []
        self._labels: dict[int, int] = {}
        for part in parts:
            self.series |= set(part.queries.series.tolist())
            self._collect(part.queries.contexts)
            self._store(part)

    def _store(self, part: _Part) -> None:
        try:
            pickle.dump(part, self._file)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot keep the contexts in {gettempdir()} while tuning: {error.strerror or error}.\n"
                "Free some space, set TMPDIR, or give a budget, such as --excess 0.05."
            ) from None
        self._count += 1

    def _collect(self, contexts: Contexts) -> None:
        """Of too many distinct intervals, those with the least hashes are a sample that no order affects."""
        contexts = contexts.take(~contexts.points)
        wide = contexts.low < contexts.high
        ends = [np.where(wide, each, 0.0) + 0.0 for each in (contexts.low, contexts.high)]
        lines = np.hstack([*ends, *(each & wide[:, j, None] for j, each in contexts.allowed.items())])
        self._labels = {j: each.shape[1] for j, each in contexts.allowed.items()}
        self._features = wide.shape[1]
        distinct = {*self._intervals, *(line.tobytes() for line in lines)}
        if len(distinct) > len(self._intervals):
            self._intervals = heapq.nsmallest(MAX_INTERVALS, distinct, lambda x: hashlib.sha256(x).digest())

    @property
    def intervals(self) -> Contexts | None:
        """The contexts' distinct intervals and sets of categories, sorted. Single values are blanked."""
        if not self._intervals:
            return None
        lines = np.unique([np.frombuffer(each) for each in self._intervals], axis=0)
        widths = [self._features, self._features, *self._labels.values()]
        low, high, *allowed = np.hsplit(lines, np.cumsum(widths)[:-1])
        return Contexts(low, high, {j: each > 0 for j, each in zip(self._labels, allowed, strict=True)})

    def __iter__(self) -> Iterator[_Part]:
        self._file.seek(0)
        for _ in range(self._count):
            yield pickle.load(self._file)
        self._close()


def _discard(file: "SpooledTemporaryFile[bytes]") -> None:
    # On a full disk, closing tries the failed write again.
    with suppress(OSError):
        file.close()

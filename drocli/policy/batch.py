"""`batch`: one decision for each row of a table of contexts, as a stream."""

import hashlib
import heapq
import itertools
import json
import pickle
import sys
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from tempfile import SpooledTemporaryFile, gettempdir
from typing import Any

import numpy as np

from drocli import __version__
from drocli.catalogue import method_named
from drocli.data import (
    ContextReader,
    Inputs,
    Request,
    outcome_intervals,
    prepare_inputs,
    read,
    refuse_stock_keys,
    side_table_dialect,
)
from drocli.errors import DrotrimmError, InputError, shown
from drocli.methods import Decided, Tuned, needs_tuning, what_was_tuned
from drocli.model import Contexts, Ints
from drocli.names import fold
from drocli.parallel import Runner
from drocli.policy.base import Policy
from drocli.policy.rows import RowQueries, RowsPolicy
from drocli.results import BatchRow
from drocli.spec import Spec
from drocli.tables import Table, stream_table

ROWS_READ = 1024
MAX_WARNINGS = 5
MAX_BYTES_IN_MEMORY = 4_000_000
MAX_INTERVALS = 1024


def batch(data: Any, request: Request, contexts: Any, runner: Runner) -> "Batch":
    if isinstance(data, str) and data == "-" and isinstance(contexts, str) and contexts == "-":
        raise InputError(
            "the data and the contexts cannot both come from standard input.\nSave one to a file."
        )
    refuse_stock_keys(request.spec)
    table = read(data, request.spec, runner)
    parts = stream_table(contexts, side_table_dialect(request.spec), runner.warn, ROWS_READ)
    first = next(parts)
    return Batch(prepare_inputs(table, request, runner, offered=first.names), first, parts, runner)


@dataclass(eq=False)
class _Part:
    """Some rows of the contexts: their cells as text, and the policy's queries for those that are `sound`."""

    cells: list[tuple[str, ...]]
    queries: Any = None
    sound: Ints = field(default_factory=lambda: np.zeros(0, np.intp))
    errors: dict[int, DrotrimmError] = field(default_factory=dict)

    def rows(self, start: int, stop: int) -> "_Part":
        if self.queries is None:
            return _Part(self.cells[start:stop])
        own = np.arange(*self.sound.searchsorted([start, stop]))
        errors = {row - start: error for row, error in self.errors.items() if start <= row < stop}
        return _Part(self.cells[start:stop], self.queries.take(own), self.sound[own] - start, errors)


class Batch:
    """A policy and the contexts that it will decide. They are read only as `parts` is consumed."""

    policy: Policy[Any]

    def __init__(self, inputs: Inputs, first: Table, later: Iterator[Table], runner: Runner) -> None:
        self._inputs, self._runner, self._tables = inputs, runner, itertools.chain([first], later)
        self.columns = first.names
        self._read_ahead: _ReadAhead | None = None
        self._far_contexts = 0
        self._first_far: str | None = None
        spec = inputs.spec.changed(context=inputs.spec.context | outcome_intervals(inputs))
        if method_named(spec.method).uses_forecast(spec):
            self._from_forecast(spec, first)
        else:
            self._from_rows(spec, first)

    def _from_forecast(self, spec: Spec, first: Table) -> None:
        from drocli.forecast import forecaster_for
        from drocli.policy.forecast import ForecastPolicy, model_from_spec
        from drocli.policy.targets import TargetReader

        self.decisions = model_from_spec(spec).decisions.names
        _refuse_clashes(first, self.decisions)
        reader = TargetReader(self._inputs, first, self._runner)
        self.policy = ForecastPolicy(spec, forecaster_for(spec, reader.panel, reader.features))
        self._read: Callable[[Table], tuple[Any, Ints, dict[int, DrotrimmError]]] = reader.read
        self._rows_a_part = sys.maxsize

    def _from_rows(self, spec: Spec, first: Table) -> None:
        dataset, runner = self._inputs.dataset, self._runner
        if not (spec.features or spec.data.group_by or spec.forecast == "volatility"):
            raise InputError(
                f"{first.name} shares no feature with {self._inputs.table.name}.\n"
                "Give its columns the same names."
            )
        reader = ContextReader(self._inputs, first, runner)

        def read_queries(table: Table) -> tuple[RowQueries, Ints, dict[int, DrotrimmError]]:
            rows = reader.read(table)
            sound = np.flatnonzero(rows.series >= 0)
            self._far_contexts += reader.far(table, rows)
            self._first_far = reader.first_far
            return policy.queries(rows).take(sound), sound, rows.errors

        self.policy = policy = RowsPolicy(spec, dataset.features, dataset.series, spec.data.time is not None)
        self.decisions = policy.model.decisions.names
        _refuse_clashes(first, self.decisions)
        self._read, self._rows_a_part = read_queries, policy.task_size(runner)
        if not needs_tuning(spec):
            policy.fit_series(range(len(dataset.series)), runner)
            return
        self._read_ahead = _ReadAhead(self._read_tables(skip=0))
        policy.fit_series(self._read_ahead.series, runner, self._read_ahead.intervals)
        for series, tuned in policy.tuned.items():
            for message in tuned.warnings if isinstance(tuned, Tuned) else []:
                self._warn(series, message)
        runner.note(
            f"{what_was_tuned(spec)} on held-out rows{', once for each group' if dataset.groups else ''}."
        )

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
            yield _Part(cells, *self._read(table)) if done > skip else _Part(cells)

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
                rows.append(BatchRow(context, error.status, None, None, None, str(error).replace("\n", " ")))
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

    def _warn(self, series: int, message: str) -> None:
        dataset = self._inputs.dataset
        self._runner.warn(f"{dataset.describe(dataset.series[series])}: {message}".removeprefix(": "))

    def _summarise(self, warnings: set[tuple[int, str]]) -> None:
        for series, message in sorted(warnings)[:MAX_WARNINGS]:
            self._warn(series, f"{message}.")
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

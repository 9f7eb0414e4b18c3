"""One decision for each row of a table of contexts, as a stream."""

import hashlib
import itertools
import json
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from drocli import __version__
from drocli.data import ContextReader, ContextRows, Inputs, conditioned
from drocli.errors import DrotrimmError, InputError
from drocli.learning import TrainingSet
from drocli.methods import (
    Setting,
    TuningSet,
    caveats,
    decide,
    falls_short,
    given_budget,
    needs_tuning,
    tune_across,
    what_was_tuned,
)
from drocli.model import Floats
from drocli.parallel import Runner, run_tasks
from drocli.policy.deciding.batching import MOST_WARNINGS, batch_rows, refuse_clashes
from drocli.policy.deciding.read_ahead import ReadAhead, ReadPart
from drocli.results import BatchRow
from drocli.solvers import CELLS_AT_ONCE, item_of
from drocli.spec import Spec
from drocli.tables import Table

ROWS_READ = 1024
ROWS_A_TASK = 32
ROWS_A_TASK_ONE_ITEM = 256

_Groups = dict[int, tuple[TrainingSet, Spec] | DrotrimmError]


@dataclass(eq=False)
class _TunedGroups:
    """By place in the dataset: a training set and its tuned spec, or why the group has none."""

    groups: _Groups
    size: int
    solver: str | None


@dataclass(eq=False)
class _DecidedRows:
    """For each row its decisions, certificate and excess. Each warning comes with its group's place."""

    numbers: Floats
    errors: dict[int, DrotrimmError]
    warnings: set[tuple[int, str]]


class RowsBatch:
    """Tunes at once, for all the contexts. With a budget given, they are read only as `parts` is consumed."""

    def __init__(self, inputs: Inputs, first: Table, later: Iterator[Table], runner: Runner) -> None:
        self._inputs, self._runner, self._tables = inputs, runner, itertools.chain([first], later)
        self.spec = inputs.spec.changed(context=inputs.spec.context | conditioned(inputs))
        if not (self.spec.features or self.spec.data.group_by):
            raise InputError(
                f"{first.name} shares no feature with {inputs.table.name}.\nGive its columns the same names."
            )
        self._reader = ContextReader(inputs, first, runner)
        self.columns = first.names
        model = TrainingSet(self.spec, inputs.dataset.features, inputs.dataset.series[0]).model
        self.decisions = model.decisions.names
        refuse_clashes(first, self.decisions)
        most = ROWS_A_TASK_ONE_ITEM if item_of(model) and not runner.pyomo_solver else ROWS_A_TASK
        self._rows_a_task = min(most, max(1, 2 * CELLS_AT_ONCE // max(map(len, inputs.dataset.series))))
        self.unreliable = False
        self._ahead = ReadAhead(self._read(0)) if needs_tuning(self.spec) else None
        groups = self._untuned(first) if self._ahead is None else self._tuned(self._ahead)
        self._shared = _TunedGroups(groups, len(self.decisions), runner.pyomo_solver)

    @property
    def fingerprint(self) -> str:
        """Of all that a row's answer depends on, besides its own cells."""
        tuned = [
            (place, str(each) if isinstance(each, DrotrimmError) else each[1].to_dict())
            for place, each in self._shared.groups.items()
            if self._ahead
        ]
        run = [__version__, self._inputs.table.sha256, self.spec.to_dict(), self._shared.solver, tuned]
        return hashlib.sha256(json.dumps(run).encode()).hexdigest()

    def _read(self, skip: int) -> Iterator[ReadPart]:
        done = 0
        for table in self._tables:
            done += len(table)
            cells = list(zip(*map(table.texts, self.columns), strict=True))
            yield cells, self._reader.read(table) if done > skip else None

    def _training(self, place: int) -> TrainingSet:
        return TrainingSet(self.spec, self._inputs.dataset.features, self._inputs.dataset.series[place])

    def _untuned(self, first: Table) -> _Groups:
        places = set(range(len(self._inputs.dataset.series)))
        if len(first) < ROWS_READ:
            places &= set(self._reader.read(first).series.tolist())
        return {place: (self._training(place), self.spec) for place in sorted(places)}

    def _tuned(self, contexts: ReadAhead) -> _Groups:
        dataset, spec, runner = self._inputs.dataset, self.spec, self._runner
        places, like = sorted(contexts.series), contexts.intervals
        tuning_sets = [
            TuningSet([spec], dataset.features, dataset.series[p], spec.data.time is not None, like)
            for p in places
        ]
        groups: _Groups = {}
        for place, [chosen] in zip(places, tune_across(tuning_sets, runner), strict=True):
            groups[place] = (
                chosen if isinstance(chosen, DrotrimmError) else (self._training(place), chosen[0])
            )
            if not isinstance(chosen, DrotrimmError):
                self.unreliable |= falls_short(*chosen)
                for message in caveats(*chosen):
                    runner.warn(f"{dataset.describe(dataset.series[place])}: {message}".removeprefix(": "))
        runner.note(
            f"{what_was_tuned(spec)} on held-out rows{', once for each group' * bool(dataset.groups)}."
        )
        return groups

    def parts(self, skip: int = 0) -> Iterator[list[BatchRow]]:
        """The rows in input order. Parts that end within the first `skip` rows come back unsolved."""
        waiting: deque[list[tuple[str, ...]]] = deque()
        far, warnings = 0, set()

        def tasks() -> Iterator[ContextRows | None]:
            nonlocal far
            done = 0
            for cells, rows in self._ahead or self._read(skip):
                far += self._reader.far(rows) if rows else 0
                for start in range(0, len(cells), self._rows_a_task):
                    waiting.append(cells[start : start + self._rows_a_task])
                    done += len(waiting[-1])
                    yield rows.part(start, start + self._rows_a_task) if rows and done > skip else None

        for answer in run_tasks(self._runner, "Deciding", _decide_rows, self._shared, tasks()):
            warnings |= answer.warnings if answer else set()
            yield batch_rows(
                self, waiting.popleft(), answer.numbers if answer else None, answer.errors if answer else {}
            )
        dataset = self._inputs.dataset
        for place, message in sorted(warnings)[:MOST_WARNINGS]:
            self._runner.warn(f"{dataset.describe(dataset.series[place])}: {message}".removeprefix(": "))
        if len(warnings) > MOST_WARNINGS:
            self._runner.warn(f"{len(warnings) - MOST_WARNINGS:,} more warnings on categories are not shown.")
        if far:
            self._runner.warn(
                f"{far:,} of the contexts lie far outside the data; the nearest rows may say little."
            )


def _decide_rows(shared: _TunedGroups, rows: ContextRows | None) -> _DecidedRows | None:
    if rows is None:
        return None
    numbers, errors = np.zeros((len(rows.series), shared.size + 2)), dict(rows.errors)
    warnings: set[tuple[int, str]] = set()
    for place in sorted(set(rows.series.tolist()) - {-1}):
        index, group = np.flatnonzero(rows.series == place), shared.groups[place]
        if isinstance(group, DrotrimmError):
            errors |= dict.fromkeys(index.tolist(), group)
            continue
        training, spec = group
        [decided] = decide(
            training, rows.contexts.take(index), [Setting.of(spec)], given_budget(spec), shared.solver
        )
        numbers[index] = np.hstack([decided.x[:, 0, : shared.size], decided.certificates, decided.excesses])
        errors |= {int(index[line]): error for line, error in decided.errors.items()}
        warnings |= {(place, message) for message in decided.warnings}
    return _DecidedRows(numbers, errors, warnings)

"""A policy: a spec fitted to past rows, which then decides any number of contexts.

`solve`, `batch` and `plan` fit one and ask it once; `backtest` does so in a loop. Policies differ only in the
rows that they hand to the paper's program: a series' own (`rows.py`), a forecast's scenarios
(`forecast.py`), or what those scenarios still need beyond the stock (`stock.py`).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sized
from typing import Any, Generic, TypeVar

import numpy as np

from drocli.data import Inputs, extent_of, side_table_dialect
from drocli.errors import DrotrimmError, InputError
from drocli.methods import Decided, Formulation, Tuned
from drocli.model import Ints
from drocli.parallel import Runner
from drocli.spec import Spec
from drocli.tables import Table, read_table

Queries = TypeVar("Queries", bound=Sized)


class Policy(ABC, Generic[Queries]):
    """Its queries say what to decide: a series, and the context or period that it is decided for.

    `tuned` has a budget for each part that has been fitted so far: a series, or a horizon group.
    """

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.tuned: dict[int, Tuned | DrotrimmError] = {}

    @property
    def unreliable(self) -> bool:
        return any(isinstance(each, Tuned) and each.unreliable for each in self.tuned.values())

    @abstractmethod
    def fit(self, queries: Queries, runner: Runner) -> None:
        """Fit and tune what these queries need. What is fitted already is kept."""

    @abstractmethod
    def decide(self, queries: Queries, runner: Runner, warn: bool = False, explain: bool = False) -> Decided:
        """A decision for each query, after fitting what it needs. A query that fails does so alone.

        `warn` asks for each one's warnings, and `explain` for its expected cost and the reason in words.
        """

    @abstractmethod
    def formulate(self, query: Queries) -> Formulation:
        """The paper's program for one query that has been fitted."""

    def decide_stream(self, parts: Iterable[Queries], runner: Runner) -> Iterator[Decided]:
        """`decide`, with warnings, for parts that are drawn only as they are needed."""
        return (self.decide(part, runner, warn=True) for part in parts)

    def tuned_for(self, key: int) -> Tuned:
        if isinstance(tuned := self.tuned[key], DrotrimmError):
            raise tuned
        return tuned


def series_asked(inputs: Inputs) -> list[int]:
    """The series that `--context` picks. A spec's own context is some other day's, so it picks none out."""
    dataset, context = inputs.dataset, inputs.spec.context
    picks = [
        (j, {group.shown(code) for code in extent_of(group, context[group.name]).codes or ()})
        for j, group in enumerate(dataset.groups)
        if group.name in inputs.asked and group.name in context
    ]
    return [k for k, each in enumerate(dataset.series) if all(each.key[j] in labels for j, labels in picks)]


def split(count: int, step: int) -> list[Ints]:
    """The indices below `count`, in runs of `step`."""
    return [np.arange(start, min(start + step, count)) for start in range(0, count, step)]


def read_side_table(source: Any, spec: Spec, runner: Runner) -> Table | None:
    return None if source is None else read_table(source, side_table_dialect(spec), runner.warn)


def refuse_two_standard_inputs(*sources: Any) -> None:
    if sum(isinstance(each, str) and each == "-" for each in sources) > 1:
        raise InputError("only one table can come from standard input.\nSave the others to files.")

"""A first guess at what each column of a table is for."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from drocli.catalogue import PROBLEM_TYPES, problem_type_named
from drocli.errors import InputError
from drocli.inputs.reading import read
from drocli.inputs.request import load
from drocli.inputs.resolve import numbered
from drocli.model.arrays import AnyArray, Floats
from drocli.names import fold
from drocli.problems.base import default_type
from drocli.runtime.runner import Runner
from drocli.spec.loading import Override
from drocli.tables import Table, in_repeated_hour

_DEMAND = re.compile(r"(?<![a-z])(demand|sales|sold|quantity|qty|units|orders|covers)(?![a-z])")
_CODE = re.compile(r"(?<![a-z])(store|shop|branch|product|item|article|sku|region|site|id|code)(?![a-z])")
_SIDE_INFORMATION = re.compile(
    r"(?<![a-z])(year|month|week|day|hour|temp\w*|rain|sun\w*|wind|humidity|price|lag\d*)(?![a-z])"
)
_INDEX = re.compile(r"s&?p ?500|\^.*|spx|index|benchmark|market")
MOST_LABELS = 60


@dataclass
class Survey:
    """`features` holds each feature's value in the last row. `index` is a market index among prices."""

    name: str
    reading: dict[str, Any]
    kind: str = "newsvendor"
    outcomes: list[str] = field(default_factory=list)
    features: dict[str, float | str] = field(default_factory=dict)
    group: dict[str, str] = field(default_factory=dict)
    categories: list[str] = field(default_factory=list)
    time: str | None = None
    closed: str | None = None
    index: str | None = None
    prices: bool = False
    gaps: bool = False


def survey(
    data: Any, settings: Sequence[Override], kind: str | None, outcomes: Sequence[str], runner: Runner
) -> Survey:
    spec = load(None, settings).spec
    if kind not in (None, *PROBLEM_TYPES):
        raise InputError(f"--type '{kind}' is not allowed.\nChoose from: {', '.join(PROBLEM_TYPES)}.")
    table = read(data, spec, runner)
    keys = ("separator", "decimal", "encoding", "sheet", "header", "dates", "table")
    found = Survey(
        table.name, {key: getattr(spec.data, key) for key in keys if getattr(spec.data, key) is not None}
    )
    _Surveyor(table, found, runner).fill(kind, list(dict.fromkeys(map(table.find, outcomes))))
    return found


def _may_be_market(kind: str | None) -> bool:
    return kind is None or problem_type_named(kind).decides_weights


class _Surveyor:
    def __init__(self, table: Table, found: Survey, runner: Runner) -> None:
        self.table, self.found, self.runner = table, found, runner
        self.numbers: dict[str, Floats] = {}
        for name in (name for name in table.names if table.kind(name) == "number"):
            cells = table.numbers(name)
            if cells.bad.any():
                runner.warn(
                    f"{table.where(name, int(cells.bad.argmax()))} is not a number; "
                    "correct it to use the column."
                )
            if np.isfinite(cells.values).any():
                self.numbers[name] = cells.values[np.isfinite(cells.values)]

    def fill(self, kind: str | None, outcomes: list[str]) -> None:
        found, table = self.found, self.table
        last = self._time_and_groups(outcomes)
        free = [name for name in self.numbers if name not in found.group and not self._counts_rows(name)]
        likely = self._likely_outcomes(free, kind)
        found.outcomes = outcomes or likely
        if not set(found.outcomes) <= self.numbers.keys() or not found.outcomes:
            raise InputError(f"{table.name} has no numeric column for the outcome.\nName one with --outcome.")
        several = len(found.outcomes) > 1
        found.prices = several and _may_be_market(kind) and all(map(self._is_price, found.outcomes))
        is_market = found.prices or (several and all(self.numbers[name].min() < 0 for name in found.outcomes))
        found.kind = kind or default_type(is_market, found.prices)
        if found.prices:
            found.index = next(
                (name for name in free if name not in found.outcomes and _INDEX.fullmatch(fold(name))), None
            )
        # An outcome's neighbours are outcomes too: nobody knows them in advance.
        siblings = likely if set(found.outcomes) & set(likely) else []
        found.closed = next((name for name in free if self._marks_closed_days(name)), None)
        taken = {*found.outcomes, *siblings, *found.group, found.time, found.closed, found.index}
        for name in (name for name in table.names if name not in taken and not found.prices):
            self._add_feature(name, last, name in free)
        used = [*found.outcomes, *found.features, *found.group, *filter(None, [found.closed, found.index])]
        cells = [table.numbers(name) if name in self.numbers else table.labels(name) for name in used]
        found.gaps |= any(each.missing.any() for each in cells)

    def _time_and_groups(self, outcomes: list[str]) -> int:
        """Returns the latest row."""
        table, found = self.table, self.found
        time = next((name for name in table.names if table.kind(name) == "date"), None)
        if time is None or table.dates(time).bad.any():
            return len(table) - 1
        dates = table.dates(time)
        known = np.flatnonzero(~dates.missing)
        coded = [name for name in table.names if name not in (time, *outcomes) and self._could_group(name)]
        coded.sort(key=lambda name: not _CODE.search(fold(name)))
        for names in (each for size in range(4) for each in itertools.combinations(coded[:8], size)):
            keys: AnyArray = np.array(
                [table.instants(time).astype(np.int64), *(table.labels(name).values for name in names)]
            )[:, known[~in_repeated_hour(dates.values[known])]]
            if np.diff(keys[:, np.lexsort(keys)]).any(axis=0).all():
                last = int(known[dates.values[known].argmax()])
                found.time, found.gaps = time, len(known) < len(table)
                found.group = {name: table.text(name, last).strip() for name in names}
                return last
        self.runner.warn(
            f"'{time}' repeats and no columns tell the rows apart, so it is not used as data.time."
        )
        return len(table) - 1

    def _could_group(self, name: str) -> bool:
        coded = self.table.kind(name) == "text" or (self._is_whole(name) and bool(_CODE.search(fold(name))))
        return coded and 1 < len(self.table.labels(name).labels) <= len(self.table) // 4

    def _is_whole(self, name: str) -> bool:
        return name in self.numbers and not (self.numbers[name] % 1).any()

    def _counts_rows(self, name: str) -> bool:
        return len(self.numbers[name]) > 5 and bool((np.diff(self.numbers[name]) == 1).all())

    def _is_price(self, name: str) -> bool:
        values = self.numbers[name]
        return (
            len(values) > 10
            and values.min() > 0
            and bool(np.median(np.abs(np.diff(values))) < 0.25 * values.std())
        )

    def _likely_outcomes(self, free: list[str], kind: str | None) -> list[str]:
        if found := numbered(free, "y") or [
            name for name in free if _DEMAND.search(fold(name)) and "lag" not in fold(name)
        ]:
            return found
        assets = [name for name in free if not _INDEX.fullmatch(fold(name))]
        if len(assets) > 1 and _may_be_market(kind) and all(map(self._is_price, assets)):
            return assets
        returns = [name for name in assets if abs(self.numbers[name].mean()) < 0.3 * self.numbers[name].std()]
        if _may_be_market(kind) and (kind or len(returns) > max(1, len(assets) / 2)):
            return returns if len(returns) > 1 else assets
        counts = [name for name in free if self._is_count(name)]
        if not counts:
            return free[-1:]
        run = itertools.takewhile(counts.__contains__, reversed(free[: free.index(counts[-1]) + 1]))
        return list(run)[::-1]

    def _is_count(self, name: str) -> bool:
        values, named_otherwise = (
            self.numbers[name],
            _SIDE_INFORMATION.search(fold(name)) or _CODE.search(fold(name)),
        )
        return (
            self._is_whole(name) and values.min() >= 0 and len(np.unique(values)) > 4 and not named_otherwise
        )

    def _marks_closed_days(self, name: str) -> bool:
        flags = self.table.numbers(name).values
        if (
            name in self.found.outcomes
            or set(np.unique(self.numbers[name])) != {0, 1}
            or self.numbers[name].mean() > 0.5
        ):
            return False
        return all((self.table.numbers(each).values[flags == 1] == 0).all() for each in self.found.outcomes)

    def _add_feature(self, name: str, last: int, numeric: bool) -> None:
        table = self.table
        if table.kind(name) == "text" or (numeric and self._is_whole(name) and _CODE.search(fold(name))):
            cells = table.labels(name)
            if 1 < len(cells.labels) <= min(MOST_LABELS, len(table) // 2) and cells.missing.mean() < 0.2:
                self.found.features[name] = cells.labels[max(0, cells.values[last])]
                self.found.categories += [name] * numeric
        elif numeric and not table.numbers(name).bad.any():
            values, value = self.numbers[name], table.numbers(name).values[last]
            if np.ptp(values) > 0 and len(values) > 0.8 * len(table):
                self.found.features[name] = float(values[-1] if np.isnan(value) else value)

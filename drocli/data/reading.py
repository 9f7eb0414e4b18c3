"""A table and a spec, read, checked against each other and prepared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from drocli.data.dataset import Dataset, prepare, shuffled
from drocli.data.health.checkup import health_warnings
from drocli.data.health.subject import Subject
from drocli.data.request import Request
from drocli.data.resolve import resolve
from drocli.data.shaping.shapes import reshaped
from drocli.data.time_order import in_time_order, looks_back
from drocli.names import Names
from drocli.parallel import Runner
from drocli.spec import Mistakes, Spec
from drocli.tables import Dialect, Table, read_table


@dataclass(eq=False)
class Inputs:
    table: Table
    spec: Spec
    dataset: Dataset
    mistakes: Mistakes

    @property
    def asked(self) -> Names:
        """The names in the context that came with the command, not from the spec."""
        return Names(
            (str(path[1]) for path in self.mistakes.options if path[0] == "context" and path[1:]), ""
        )


def read(data: Any, spec: Spec, runner: Runner) -> Table:
    keys = spec.data
    sheet = keys.sheet if keys.sheet is None or isinstance(keys.sheet, str) else int(keys.sheet)
    codes = tuple(keys.missing_codes)
    dialect = Dialect(
        keys.separator, keys.decimal, keys.encoding, sheet, keys.header, keys.dates, keys.table, codes
    )
    return read_table(data, dialect, runner.warn)


def read_inputs(data: Any, request: Request, runner: Runner) -> Inputs:
    return prepare_inputs(read(data, request.spec, runner), request, runner)


def prepare_inputs(
    table: Table,
    request: Request,
    runner: Runner,
    offered: Sequence[str] | None = None,
    ordered: bool = False,
) -> Inputs:
    """`ordered` says that the order of the rows matters even if no value looks back."""
    table, spec = reshaped(table, request.spec, runner)
    spec = resolve(replace(request, spec=spec), table, runner, offered)
    if request.sorts_by_date and (ordered and spec.forecast != "regression" or looks_back(spec)):
        spec = in_time_order(spec, table, runner)
    dataset = prepare(table, spec, runner)
    for warning in health_warnings(Subject(table, spec, dataset)):
        runner.warn(warning)
    if spec.data.holidays and spec.forecast != "auto":
        runner.warn("data.holidays plays no part without forecast: auto.")
    if spec.forecast == "regression" and not spec.data.time:
        dataset = shuffled(dataset, spec.tune.seed)
    return Inputs(table, spec, dataset, request.mistakes)

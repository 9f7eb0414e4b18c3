"""`batch`: one decision for each row of a table of contexts."""

from typing import Any

from drocli.deciding.many_contexts import ROWS_READ, Batch
from drocli.errors import InputError
from drocli.inputs.reading import prepare_inputs, read
from drocli.inputs.request import Request
from drocli.runtime.runner import Runner
from drocli.tables import Dialect, stream_table


def batch(data: Any, request: Request, contexts: Any, runner: Runner) -> Batch:
    if isinstance(data, str) and data == "-" and isinstance(contexts, str) and contexts == "-":
        raise InputError(
            "the data and the contexts cannot both come from standard input.\nSave one to a file."
        )
    table, keys = read(data, request.spec, runner), request.spec.data
    # The contexts are another file: only what cannot be detected carries over from the data's keys.
    dialect = Dialect(decimal=keys.decimal, dates=keys.dates, missing_codes=tuple(keys.missing_codes))
    parts = stream_table(contexts, dialect, runner.warn, ROWS_READ)
    first = next(parts)
    inputs = prepare_inputs(table, request, runner, offered=first.names)
    return Batch(inputs, first, parts, runner)

"""`batch`: one decision for each row of a table of contexts."""

from typing import Any

from drocli.catalogue import method_named
from drocli.data import Request, dialect_beside, prepare_inputs, read, refuse_stock_keys
from drocli.errors import InputError
from drocli.parallel import Runner
from drocli.policy.deciding.batching import Batch
from drocli.policy.deciding.many_contexts import ROWS_READ, RowsBatch
from drocli.tables import stream_table


def batch(data: Any, request: Request, contexts: Any, runner: Runner) -> Batch:
    if isinstance(data, str) and data == "-" and isinstance(contexts, str) and contexts == "-":
        raise InputError(
            "the data and the contexts cannot both come from standard input.\nSave one to a file."
        )
    refuse_stock_keys(request.spec)
    table = read(data, request.spec, runner)
    parts = stream_table(contexts, dialect_beside(request.spec), runner.warn, ROWS_READ)
    first = next(parts)
    inputs = prepare_inputs(table, request, runner, offered=first.names)
    if method_named(inputs.spec.method).uses_forecast(inputs.spec):
        from drocli.policy.deciding.many_periods import ForecastBatch

        return ForecastBatch(inputs, first, parts, runner)
    return RowsBatch(inputs, first, parts, runner)

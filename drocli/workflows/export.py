"""The paper's model for one context, written for another solver."""

from typing import Any

from drocli.deciding.one_context import prepare_problem
from drocli.inputs.reading import prepare_inputs, read
from drocli.runtime.runner import Runner
from drocli.solvers.reference.paper_engine import model_file
from drocli.spec.loading import Request


def export(data: Any, request: Request, runner: Runner, kind: str) -> bytes:
    case = prepare_problem(prepare_inputs(read(data, request.spec, runner), request, runner), runner)
    rows, index = case.training.series.rows + 1, case.formulation.index
    return model_file(
        case.formulation.problem, case.above_minimum, (rows if index is None else rows[index]).tolist(), kind
    )

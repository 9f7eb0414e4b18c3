"""`export`: the paper's model for one context, written for another solver."""

from typing import Any

from drocli.data import Request, read_inputs
from drocli.parallel import Runner
from drocli.policy.deciding.one_context import prepare_problem
from drocli.solvers.general import GeneralLoss
from drocli.solvers.reference import general_model_file, model_file


def export(data: Any, request: Request, runner: Runner, kind: str) -> bytes:
    prepared = prepare_problem(read_inputs(data, request, runner), runner)
    rows, index = prepared.training.series.rows + 1, prepared.formulation.index
    general = isinstance(prepared.formulation.problem.model.loss, GeneralLoss)
    return (general_model_file if general else model_file)(
        prepared.formulation.problem,
        prepared.above_minimum,
        (rows if index is None else rows[index]).tolist(),
        kind,
    )

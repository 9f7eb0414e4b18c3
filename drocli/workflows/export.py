"""The paper's model for one context, written for another solver."""

from typing import Any

from drocli.inputs.reading import open_job, read
from drocli.runtime.runner import Run
from drocli.solvers.reference.paper_engine import model_file
from drocli.spec.loading import Request
from drocli.workflows.solve import build_case


def export(data: Any, request: Request, run: Run, kind: str) -> bytes:
    case = build_case(open_job(read(data, request.spec, run), request, run), run)
    rows, index = case.fit.series.rows + 1, case.posed.index
    return model_file(
        case.posed.problem, case.above_minimum, (rows if index is None else rows[index]).tolist(), kind
    )

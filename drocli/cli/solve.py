"""`drotrimm solve` and `drotrimm tune`."""

from dataclasses import dataclass
from typing import Annotated

from typer import Exit

from drocli.cli.options import Data, Output, Plot, Running, Solver, SpecOptions, text_option


@dataclass(eq=False)
class Extras:
    worst_case: Annotated[
        str | None,
        text_option("--worst-case", metavar="FILE", help="Write every worst-case atom to a CSV file."),
    ] = None
    plot: Plot = None


def solve(
    data: Data, given: SpecOptions, output: Output, extras: Extras, how: Solver, running: Running
) -> None:
    """One decision, its certificate and the worst-case distribution.

    With no budget given, it is tuned first. Save the result with -o result.json to verify it later.

    \b
    Examples:
      drotrimm solve newsvendor.csv --context 0.44 --excess 0.05
      drotrimm solve shop.csv --spec shop.yaml --context weekday=SAT -o result.json
    """
    _decide(data, given, output, extras, how, running, tune=False)


def tune(
    data: Data, given: SpecOptions, output: Output, extras: Extras, how: Solver, running: Running
) -> None:
    """Choose the budget on held-out rows, show every candidate, then solve.

    Exits with 5 if no candidate is reliable.

    \b
    Example:
      drotrimm tune portfolio.csv --spec portfolio.yaml --plot tuning.png
    """
    _decide(data, given, output, extras, how, running, tune=True)


def _decide(
    data: str, given: SpecOptions, output: Output, extras: Extras, how: Solver, running: Running, tune: bool
) -> None:
    runner = running.start(how)
    from drocli.policy.workflows import solve as workflow
    from drocli.report import plots, solution
    from drocli.report.files import Outputs, check_outputs, is_stream
    from drocli.report.formats import as_json

    check_outputs([output.path, extras.worst_case, extras.plot], [data, given.spec])
    kind = plots.kind_of(extras.plot)
    if tune and (given.excess or given.budget):
        runner.warn(
            "tune chooses the budget, so --excess and --budget play no part. "
            "Set tune.excess to the ones to try."
        )
    prepared, result = workflow.solve(data, given.request(), runner, tune)
    form = output.format()
    with Outputs() as files:
        if extras.worst_case:
            files.write(extras.worst_case, solution.worst_case_csv(result))
        if extras.plot:
            files.write(
                extras.plot,
                plots.draw("tuning", kind, result.tuning)
                if tune
                else plots.draw("solution", kind, prepared, result),
            )
        if form == "json":
            files.write(output.path, as_json(result.to_dict()) + "\n")
        elif form == "csv":
            tuning = result.tuning if tune else None
            files.write(
                output.path, solution.candidates_csv(tuning) if tuning else solution.solution_csv(result)
            )
        else:
            files.write(output.path, solution.solution_table(prepared, result, with_candidates=tune))
    if output.path and not is_stream(output.path):
        runner.note(f"wrote {output.path}: {solution.headline(result)}.")
    if prepared.unreliable:
        raise Exit(5)

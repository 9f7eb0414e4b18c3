"""`drotrimm plan`."""

from typing import Annotated

from typer import Exit, Option

from drocli.cli.options import Data, Output, Plot, Running, Solver, SpecOptions, text_option


def plan(
    data: Data,
    given: SpecOptions,
    output: Output,
    how: Solver,
    running: Running,
    ahead: Annotated[int, Option(metavar="N", help="Plan each of the next N periods.")] = 1,
    contexts: Annotated[
        str | None,
        text_option(
            "--contexts", metavar="FILE", help="What is known of those periods, by time and maybe by group."
        ),
    ] = None,
    stock: Annotated[
        str | None,
        text_option("--stock", metavar="FILE", help="A row a series: the group columns, on_hand, due_1, ..."),
    ] = None,
    plot: Plot = None,
) -> None:
    """The next order for every series, with no context to type.

    -o orders.xlsx writes a workbook. A series that fails gets its status and message, the rest go on,
    and the exit code is 5.

    \b
    Example:
      drotrimm plan warehouse.csv --spec warehouse.yaml --stock warehouse-stock.csv -o orders.xlsx
    """
    runner = running.start(how)
    from drocli.policy.workflows import plan as workflow
    from drocli.report import plan_rows, plots
    from drocli.report.files import Outputs, check_outputs, is_stream

    check_outputs([output.path, plot], [data, given.spec, contexts, stock])
    kind, form = (
        plots.kind_of(plot),
        plan_rows.form_of(output.path, output.form and str(output.form), output.format()),
    )
    sheet, result = workflow.plan(data, given.request(), ahead, contexts, stock, runner)
    with Outputs() as files:
        if plot:
            files.write(plot, plots.draw("plan", kind, sheet))
        files.write(output.path, plan_rows.rendered(result, form))
    if output.path and not is_stream(output.path):
        runner.note(f"wrote {output.path}: {plan_rows.headline(result)}.")
    if sheet.unreliable or any(row.decision is None for row in result.rows):
        raise Exit(5)

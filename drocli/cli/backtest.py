"""`drotrimm backtest`."""

from typing import Annotated

from typer import Option

from drocli.cli.options import Data, Output, Plot, Running, Solver, SpecOptions, comma_list, text_option


def backtest(
    data: Data,
    given: SpecOptions,
    output: Output,
    how: Solver,
    running: Running,
    test: Annotated[float, Option(metavar="SHARE", help="The last share of the rows to decide.")] = 0.25,
    refit: Annotated[
        str | None,
        text_option("--refit", metavar="N|never", help="Rows between fits. Default: four fits in all."),
    ] = None,
    window: Annotated[
        int | None,
        text_option("--window", metavar="N", help="Fit on the last N rows. Default: all earlier rows."),
    ] = None,
    methods: Annotated[
        str | None,
        text_option(
            "--methods",
            metavar="A,B",
            help="Default: the spec's method, knn, forest, and equal for a portfolio.",
        ),
    ] = None,
    decisions: Annotated[
        str | None,
        text_option("--decisions", metavar="FILE", help="Write each row's decision and cost to a CSV file."),
    ] = None,
    plot: Plot = None,
) -> None:
    """Decide the later rows from the earlier ones, and compare methods.

    Savings are measured against pooled, which ignores the features and always runs. With problem.lead_time,
    stock carries over, and they are measured against a rule of so many periods' cover.

    \b
    Example:
      drotrimm backtest shop.csv --spec shop.yaml --methods drotrimm,knn --refit never
    """
    runner = running.start(how)
    from drocli.policy import Schedule
    from drocli.policy.workflows import backtest as workflow
    from drocli.report import comparison, plots, stock_comparison
    from drocli.report.files import Outputs, check_outputs
    from drocli.report.formats import as_json

    check_outputs([output.path, decisions, plot], [data, given.spec])
    kind = plots.kind_of(plot)
    schedule = Schedule(test, int(refit) if refit and refit.isdecimal() else refit, window)
    result, tracks = workflow.backtest(data, given.request(), schedule, comma_list(methods), runner)
    report, picture = (comparison, "backtest") if isinstance(tracks, list) else (stock_comparison, "stock")
    with Outputs() as files:
        if decisions:
            files.write(decisions, report.decisions_csv(tracks, result.spec))
        if plot:
            files.write(plot, plots.draw(picture, kind, tracks))
        forms = {"table": report.backtest_table, "csv": comparison.backtest_csv}
        form = output.format()
        files.write(output.path, forms[form](result) if form in forms else as_json(result.to_dict()) + "\n")

"""`drotrimm study`."""

from typing import Annotated

from typer import Argument, Option

from drocli.cli.options import Output, Plot, Running, comma_list, text_option


def study(
    name: Annotated[str, Argument(metavar="NAME", help="newsvendor, portfolio or portfolio-set.")],
    output: Output,
    running: Running,
    variant: Annotated[
        str,
        Option(
            metavar="NAME",
            help="tuned (by bootstrap), oracle (the best reliable budget), sensitivity (every budget) "
            "or contexts (many contexts for one sample).",
        ),
    ] = "tuned",
    sizes: Annotated[str | None, text_option("--sizes", metavar="N,N", help="The sample sizes.")] = None,
    runs: Annotated[
        int | None, Option(min=1, metavar="N", help="Samples of each size.", show_default=False)
    ] = None,
    methods: Annotated[
        str | None, text_option("--methods", metavar="A,B", help="Default: the paper's.")
    ] = None,
    alpha: Annotated[
        str | None,
        text_option(
            "--alpha", "--neighbors", metavar="RULE", help="log (the default), sqrt, '{power: 0.9}' or tuned."
        ),
    ] = None,
    resamples: Annotated[int, Option(min=1, metavar="N", help="Resamples in each tuning.")] = 50,
    seed: Annotated[int, Option(min=0, metavar="N", help="Seeds the samples.")] = 0,
    full: Annotated[bool, Option("--full", help="The paper's own sizes and number of runs.")] = False,
    plot: Plot = None,
) -> None:
    """Repeat one of the paper's experiments.

    The default takes about a minute.

    \b
    Example:
      drotrimm study portfolio --sizes 50 --runs 4 --resamples 10 --plot study.png
    """
    runner = running.start()
    from drocli.report import plots
    from drocli.report.comparison import study_table
    from drocli.report.files import Outputs, check_outputs
    from drocli.report.formats import as_json, records_csv
    from drocli.studies.design import design_of
    from drocli.studies.experiment import run_study

    check_outputs([output.path, plot], [])
    kind = plots.kind_of(plot)
    design = design_of(
        name, variant, comma_list(sizes), runs, comma_list(methods), alpha, resamples, seed, full
    )
    found, form = run_study(design, runner), output.format()
    with Outputs() as files:
        if plot:
            files.write(plot, plots.draw("study", kind, found))
        if form == "table":
            files.write(output.path, study_table(found))
        else:
            files.write(
                output.path, records_csv(found["summary"]) if form == "csv" else as_json(found) + "\n"
            )

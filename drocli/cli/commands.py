"""The subcommands. Each reads its options, calls the library once, and writes the result.

A docstring here is the command's help. Heavy imports wait inside the commands, so that `--help` is instant.
"""

import os
from dataclasses import dataclass
from typing import Annotated

from typer import Argument, Exit, Option

from drocli.catalogue import PROBLEM_TYPES
from drocli.cli import console
from drocli.cli.options import (
    Data,
    OrdersFile,
    OutputOptions,
    Plot,
    RunOptions,
    SolverOptions,
    SpecOptions,
    StockFile,
    comma_list,
    text_option,
)
from drocli.errors import InputError
from drocli.report.files import Outputs, check_outputs, is_stream, plot_kind, suffix_of, write_stream


@dataclass(eq=False)
class SolutionFiles:
    worst_case: Annotated[
        str | None,
        text_option("--worst-case", metavar="FILE", help="Write every worst-case atom to a CSV file."),
    ] = None
    plot: Plot = None


def solve(
    data: Data,
    given: SpecOptions,
    output: OutputOptions,
    extras: SolutionFiles,
    solver: SolverOptions,
    running: RunOptions,
) -> None:
    """One decision, its certificate and the worst-case distribution.

    With no budget given, it is tuned first. Save the result with -o result.json to verify it later.

    \b
    Examples:
      drotrimm solve newsvendor.csv --context 0.44 --excess 0.05
      drotrimm solve shop.csv --spec shop.yaml --context weekday=SAT -o result.json
    """
    _decide(data, given, output, extras, solver, running, tune=False)


def tune(
    data: Data,
    given: SpecOptions,
    output: OutputOptions,
    extras: SolutionFiles,
    solver: SolverOptions,
    running: RunOptions,
) -> None:
    """Choose the budget on held-out rows, show every candidate, then solve.

    Exits with 5 if no candidate is reliable.

    \b
    Example:
      drotrimm tune portfolio.csv --spec portfolio.yaml --plot tuning.png
    """
    _decide(data, given, output, extras, solver, running, tune=True)


def _decide(
    data: str,
    given: SpecOptions,
    output: OutputOptions,
    extras: SolutionFiles,
    solver: SolverOptions,
    running: RunOptions,
    tune: bool,
) -> None:
    runner = running.start(solver)
    from drocli.policy import solve as workflow
    from drocli.report import solution

    check_outputs([output.path, extras.worst_case, extras.plot], [data, given.spec])
    kind = plot_kind(extras.plot)
    if tune and (given.excess or given.budget):
        runner.warn(
            "tune chooses the budget, so --excess and --budget play no part. "
            "Set tune.excess to the ones to try."
        )
    prepared, result = workflow.solve(data, given.request(), runner, tune)
    with Outputs() as files:
        if extras.worst_case:
            files.write(extras.worst_case, solution.worst_case_csv(result))
        if extras.plot:
            from drocli.report import plots

            if tune:
                files.write(extras.plot, plots.render(kind, plots.draw_tuning, result.tuning))
            else:
                files.write(extras.plot, plots.render(kind, plots.draw_solution, prepared, result))
        files.write(output.path, solution.render(prepared, result, output.format(), with_candidates=tune))
    if output.path and not is_stream(output.path):
        runner.note(f"wrote {output.path}: {solution.headline(result)}.")
    if prepared.unreliable:
        raise Exit(5)


def batch(
    data: Data,
    contexts: Annotated[
        str, text_option("--contexts", metavar="FILE", help="A table with one context a row.")
    ],
    given: SpecOptions,
    output: OutputOptions,
    solver: SolverOptions,
    running: RunOptions,
    resume: Annotated[bool, Option("--resume", help="Finish the CSV file of an interrupted run.")] = False,
) -> None:
    """One decision for each row of a table of contexts.

    The output is CSV, in input order, with the contexts' other columns passed through. A bad row gets
    its status and message, the rest go on, and the exit code is 5.

    \b
    Example:
      drotrimm batch shop.csv --spec shop.yaml --contexts shop-week.csv -o orders.csv
    """
    runner = running.start(solver)
    from drocli.policy import batch as workflow
    from drocli.report.batch import fingerprint_of, partial_of, write_once, write_resumably

    path, form = output.path or "-", output.format("csv")
    resumable = form == "csv" and not is_stream(path)
    if resume and not resumable:
        raise InputError("--resume finishes a CSV file.\nAdd -o FILE.csv, as in the interrupted run.")
    beside = [str(partial_of(path)), str(fingerprint_of(path))] if resumable else []
    check_outputs([output.path, *beside], [data, given.spec, contexts])
    work = workflow.batch(data, given.request(), contexts, runner)
    if resumable:
        console.ADVICE.append(f"The rows so far are in {path}.partial; add --resume to finish them.")
    failed = write_resumably(work, path, resume) if resumable else write_once(work, path, form)
    if failed:
        runner.warn(f"{failed:,} of the rows failed; each has its status and message.")
    if failed or work.unreliable:
        raise Exit(5)


def plan(
    data: Data,
    given: SpecOptions,
    output: OutputOptions,
    solver: SolverOptions,
    running: RunOptions,
    ahead: Annotated[int, Option(metavar="N", help="Plan each of the next N periods.")] = 1,
    contexts: Annotated[
        str | None,
        text_option(
            "--contexts", metavar="FILE", help="What is known of those periods, by time and maybe by group."
        ),
    ] = None,
    stock: StockFile = None,
    orders: OrdersFile = None,
    plot: Plot = None,
) -> None:
    """The next order for every series, with no context to type.

    -o orders.xlsx writes a workbook, and -o plan.html a page. A series that fails gets its status and
    message, the rest go on, and the exit code is 5.

    \b
    Example:
      drotrimm plan warehouse.csv --spec warehouse.yaml --stock warehouse-stock.csv -o orders.xlsx
    """
    runner = running.start(solver)
    from drocli.policy import plan as workflow
    from drocli.report import plan as report

    check_outputs([output.path, plot], [data, given.spec, contexts, stock, orders])
    kind = plot_kind(plot)
    form = output.format(documents=("xlsx", "html"))
    sheet, result = workflow.plan(data, given.request(), ahead, contexts, stock, runner, orders)
    with Outputs() as files:
        if plot:
            from drocli.report import plots

            files.write(plot, plots.render(kind, plots.draw_plan, sheet))
        if form == "html":
            from drocli.report.pages.plan import plan_page

            files.write(output.path, plan_page(sheet, result))
        else:
            files.write(output.path, report.render(result, form))
    if output.path and not is_stream(output.path):
        runner.note(f"wrote {output.path}: {report.headline(result)}.")
    if sheet.unreliable or any(row.decision is None for row in result.rows):
        raise Exit(5)


def backtest(
    data: Data,
    given: SpecOptions,
    output: OutputOptions,
    solver: SolverOptions,
    running: RunOptions,
    test: Annotated[float, Option(metavar="SHARE", help="The last share of the rows to decide.")] = 0.25,
    refit: Annotated[
        str | None,
        text_option("--refit", metavar="N|never", help="Rows between fits. Default: four fits in all."),
    ] = None,
    window: Annotated[
        int | None,
        text_option("--window", metavar="N", help="Fit on the last N rows. Default: all earlier rows."),
    ] = None,
    rebalance: Annotated[
        int | None,
        text_option(
            "--rebalance", metavar="N", help="Trade a portfolio every N rows; its weights drift between."
        ),
    ] = None,
    methods: Annotated[
        str | None,
        text_option(
            "--methods",
            metavar="A,B",
            help="Default: the spec's method and the baselines that suit the spec. "
            "pooled always runs. With stock: cover, which always runs, safety-stock, min-max and actual.",
        ),
    ] = None,
    stock: StockFile = None,
    orders: OrdersFile = None,
    decisions: Annotated[
        str | None,
        text_option("--decisions", metavar="FILE", help="Write each row's decision and cost to a CSV file."),
    ] = None,
    plot: Plot = None,
) -> None:
    """Decide the later rows from the earlier ones, and compare methods.

    Savings are measured against pooled, which ignores the features and always runs. With --stock or a
    lead time, the policy of `plan` is replayed beside textbook rules and the orders really placed.
    -o report.html writes a report with charts.

    \b
    Example:
      drotrimm backtest shop.csv --spec shop.yaml --methods drotrimm,knn --refit never
    """
    runner = running.start(solver)
    from drocli.policy import backtest as workflow
    from drocli.policy.schedule import Schedule
    from drocli.report import comparison

    check_outputs([output.path, decisions, plot], [data, given.spec, stock, orders])
    kind, form = plot_kind(plot), output.format(documents=("html",))
    schedule = Schedule(test, int(refit) if refit and refit.isdecimal() else refit, window, rebalance)
    result, tracks = workflow.backtest(
        data, given.request(), schedule, comma_list(methods), runner, stock, orders
    )
    with Outputs() as files:
        if decisions:
            files.write(decisions, comparison.decisions_csv(result))
        if plot:
            from drocli.report import plots

            files.write(plot, plots.render(kind, plots.draw_backtest, tracks, result.spec))
        if form == "html":
            from drocli.policy.review import review
            from drocli.report.pages.backtest import backtest_page

            files.write(output.path, backtest_page(result, review(tracks, result.spec, runner)))
        else:
            files.write(output.path, comparison.render_backtest(result, form))


def init(
    data: Annotated[
        str | None, Argument(metavar="[DATA]", help="The table to fit a spec to.", show_default=False)
    ] = None,
    kind: Annotated[
        str | None, text_option("--type", metavar="TYPE", help=f"One of {', '.join(PROBLEM_TYPES)}.")
    ] = None,
    outcome: Annotated[
        list[str] | None,
        text_option("--outcome", metavar="NAME", help="An uncertain column. Repeat it, or use commas."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        text_option(
            "--set", metavar="KEY=VALUE", help="A key of data, in place of a guess: data.period=week"
        ),
    ] = None,
    example: Annotated[
        str | None,
        text_option(
            "--example",
            metavar="NAME",
            help="Write a sample: chain, warehouse, wholesale, shop, newsvendor, portfolio, wind or depots.",
        ),
    ] = None,
    path: Annotated[
        str | None,
        text_option("-o", "--output", metavar="PATH", help="The spec's file, or the example's folder."),
    ] = None,
) -> None:
    """Print a commented starter spec that fits a table, or write an example.

    \b
    Examples:
      drotrimm init --example shop
      drotrimm init shop.csv --outcome bread -o spec.yaml
    """
    runner = RunOptions().start()

    if (data is None) == (example is None):
        raise InputError("init needs a table or an example, and not both.\nTry: drotrimm init --example shop")
    if example is not None:
        runner.note(_write_example(example, path or ""))
        return
    from drocli import init as workflow
    from drocli.data import parse_setting
    from drocli.report.starter import explanations, next_steps, starter_text

    check_outputs([path], [data])
    names = [name for each in outcome or [] for name in comma_list(each) or []]
    survey = workflow.init(data, [parse_setting(each) for each in settings or []], kind, names, runner)
    text = starter_text(survey)
    _refuse_to_replace({path: text} if path else {})
    with Outputs() as files:
        files.write(path, text)
    for line in explanations(survey) if path else []:
        runner.note(line)
    runner.note(next_steps(survey, str(data), path))


def _write_example(example: str, folder: str) -> str:
    """Returns a note of what to try with it."""
    from drocli.samples import example_files

    contents = {os.path.join(folder, name): text for name, text in example_files(example).items()}
    try:
        os.makedirs(folder or ".", exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder {folder}: {error.strerror}.\nWrite elsewhere with -o."
        ) from None
    check_outputs(list(contents), [])
    _refuse_to_replace(contents)
    with Outputs() as files:
        for name, text in contents.items():
            files.write(name, text)
    table, spec = list(contents)[:2]
    sides = [
        f"--{kind} {name}"
        for name in contents
        for kind in ("stock", "orders")
        if name.endswith(f"-{kind}.csv")
    ]
    command = " ".join(["plan" if sides else "solve", table, *sides])
    return f"wrote {', '.join(contents)}. Try: drotrimm {command} --spec {spec}"


def _refuse_to_replace(contents: dict[str, str]) -> None:
    """A spec is edited by hand, so replacing one would lose work."""
    for name, text in contents.items():
        if os.path.isfile(name) and os.path.getsize(name):
            with open(name, "rb") as file:
                if file.read() != text.encode():
                    raise InputError(f"{name} already exists.\nMove it away, or write elsewhere with -o.")


def verify(
    data: Data,
    result: Annotated[str, Argument(metavar="RESULT", help="The JSON saved by solve, tune or plan.")],
    output: OutputOptions,
    running: RunOptions,
) -> None:
    """Recheck a saved result against the data, without trusting the solve.

    Prints each check and the fields that it cannot check, and exits with 1 if any check fails.

    \b
    Example:
      drotrimm verify shop.csv result.json
    """
    runner = running.start()
    from drocli import audit
    from drocli.report.verdict import render

    check_outputs([output.path], [data, result])
    verdict = audit.verify(data, audit.read_saved(result), runner)
    with Outputs() as files:
        files.write(output.path, render(verdict, output.format()))
    if not verdict.verified:
        raise Exit(1)


def export(
    data: Data,
    path: Annotated[str, text_option("-o", "--output", metavar="FILE", help="A .lp or .mps file.")],
    given: SpecOptions,
    running: RunOptions,
) -> None:
    """Write the paper's linear program for another solver.

    Its optimum is the certificate.

    \b
    Example:
      drotrimm export portfolio.csv --spec portfolio.yaml --excess 0.1 -o model.lp
    """
    runner = running.start()
    from drocli.policy import solve as workflow

    check_outputs([path], [data, given.spec])
    kind = suffix_of(path, ("lp", "mps"), "model")
    with Outputs() as files:
        files.write(path, workflow.export(data, given.request(), runner, kind))


def study(
    name: Annotated[str, Argument(metavar="NAME", help="newsvendor, portfolio or portfolio-set.")],
    output: OutputOptions,
    running: RunOptions,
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
    from drocli.report.comparison import render_study
    from drocli.studies import design_of, run_study

    check_outputs([output.path, plot], [])
    kind = plot_kind(plot)
    design = design_of(
        name, variant, comma_list(sizes), runs, comma_list(methods), alpha, resamples, seed, full
    )
    found = run_study(design, runner)
    with Outputs() as files:
        if plot:
            from drocli.report import plots

            files.write(plot, plots.render(kind, plots.draw_study, found))
        files.write(output.path, render_study(found, output.format()))


def schema() -> None:
    """Print the JSON Schema of the spec, for an editor to check and complete it.

    \b
    Example:
      drotrimm schema > spec.schema.json
    """
    from drocli.spec import json_schema

    write_stream("-", json_schema())

"""`drotrimm init`."""

import os
from typing import Annotated

from typer import Argument

from drocli.catalogue import PROBLEM_TYPES
from drocli.cli.options import Running, comma_list, text_option
from drocli.errors import InputError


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
            help="Write a sample: chain, warehouse, shop, newsvendor, portfolio, wind or depots.",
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
    runner = Running().start()
    from drocli.report.files import Outputs, check_outputs

    if (data is None) == (example is None):
        raise InputError("init needs a table or an example, and not both.\nTry: drotrimm init --example shop")
    if example is not None:
        from drocli.samples import example_files

        contents = {os.path.join(path or "", name): text for name, text in example_files(example).items()}
        check_outputs(list(contents), [])
        _refuse_to_replace(contents)
        with Outputs() as files:
            for name, text in contents.items():
                files.write(name, text)
        table, spec = list(contents)[:2]
        stock = [name for name in contents if name.endswith("-stock.csv")]
        command = f"plan {table} --stock {stock[0]}" if stock else f"solve {table}"
        runner.note(f"wrote {', '.join(contents)}. Try: drotrimm {command} --spec {spec}")
        return
    from drocli.data import parse_setting
    from drocli.policy.workflows import init as workflow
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


def _refuse_to_replace(contents: dict[str, str]) -> None:
    """A spec is edited by hand, so replacing one would lose work."""
    for name, text in contents.items():
        if os.path.isfile(name) and os.path.getsize(name):
            with open(name, "rb") as file:
                if file.read() != text.encode():
                    raise InputError(f"{name} already exists.\nMove it away, or write elsewhere with -o.")

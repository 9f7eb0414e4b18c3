"""The `drotrimm` command: its subcommands, and the turning of errors into messages and exit codes."""

import gc
import os
import sys
from contextlib import suppress
from typing import Annotated

import typer

from drocli import __version__
from drocli.cli import commands, console
from drocli.cli.options import grouped
from drocli.errors import DrotrimmError, SolverError
from drocli.parallel import THREAD_VARIABLES

app = typer.Typer(
    name="drotrimm",
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    commands.solve,
    commands.tune,
    commands.batch,
    commands.plan,
    commands.backtest,
    commands.init,
    commands.verify,
    commands.export,
    commands.study,
    commands.schema,
):
    app.command(short_help=str(command.__doc__).split("\n")[0])(grouped(command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"drotrimm {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Decide from past data and today's context, with a bound on the expected cost.

    \b
    One decision, then the choice of its budget, then a decision for each row of a table:
      drotrimm solve shop.csv --spec shop.yaml --context weekday=SAT,temperature=24 -o result.json
      drotrimm tune shop.csv --spec shop.yaml
      drotrimm batch shop.csv --spec shop.yaml --contexts shop-week.csv -o orders.csv

    \b
    Or a batch in the shell:
      for day in FRI SAT; do
        drotrimm solve shop.csv --spec shop.yaml --context weekday=$day -o $day.json
      done

    \b
    From a table of sales to the next orders:
      drotrimm init shop.csv --outcome bread -o starter.yaml
      drotrimm plan shop.csv --spec starter.yaml

    \b
    To recheck a saved decision:
      drotrimm verify shop.csv result.json

    `drotrimm init --example shop` writes the files that these examples read.
    """


def run(arguments: list[str] | None = None) -> int:
    """Run one command line, and return its exit code."""
    console.ADVICE.clear()
    try:
        app(arguments, prog_name="drotrimm")
    except SystemExit as ending:
        # It is not a failure if a reader such as `head` closes the pipe early.
        return 0 if isinstance(ending.__context__, BrokenPipeError) else int(ending.code or 0)
    except DrotrimmError as error:
        console.say(
            "Error", "\n".join([str(error), *(console.ADVICE if isinstance(error, SolverError) else [])])
        )
        return error.exit_code
    except MemoryError:
        console.say("Error", "the machine ran out of memory.\nUse fewer rows or columns, or --jobs 1.")
        return 4
    except Exception as error:
        if os.environ.get("DROTRIMM_DEBUG"):
            raise
        console.say(
            "Error",
            f"an internal fault: {error!r}.\nPlease report it; DROTRIMM_DEBUG=1 shows where it arose.",
        )
        return 4
    return 0


def main() -> None:
    # The work is split over processes, so NumPy's threads would only compete with them for cores.
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, "1")
    # Otherwise pydantic reads every installed package's metadata, in search of plugins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    gc.set_threshold(200_000)
    console.stop_on_signals()
    code = run()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
    console.exit_now(code)

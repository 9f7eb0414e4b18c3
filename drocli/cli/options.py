"""The options that commands share, in dataclasses that `grouped` spreads out for typer."""

import dataclasses
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from drocli.catalogue import METHODS
from drocli.cli import console
from drocli.errors import InputError
from drocli.parallel import Runner

if TYPE_CHECKING:
    from drocli.data import Request


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"


class Engine(StrEnum):
    auto = "auto"
    pyomo = "pyomo"


def text_option(*names: str, metavar: str, help: str) -> Any:
    return Option(*names, metavar=metavar, help=help, show_default=False)


def comma_list(text: str | None) -> list[str] | None:
    return None if text is None else [part.strip() for part in text.split(",") if part.strip()]


Data = Annotated[
    str, Argument(metavar="DATA", help="The table: CSV, TSV, gzip, Parquet or xlsx; - for standard input.")
]
StockFile = Annotated[
    str | None,
    text_option(
        "--stock", metavar="FILE", help="A row a series: the group columns, on_hand, and its own terms."
    ),
]
OrdersFile = Annotated[
    str | None,
    text_option(
        "--orders",
        metavar="FILE",
        help="Purchase orders: the group columns, ordered, due, received, quantity.",
    ),
]
Plot = Annotated[str | None, text_option("--plot", metavar="FILE", help="Draw to a .png, .svg or .pdf file.")]
OutputFile = Annotated[
    str | None,
    text_option("-o", "--output", metavar="FILE", help="Write here; .json or .csv sets the format."),
]


@dataclass(eq=False)
class SpecOptions:
    spec: Annotated[str | None, text_option("--spec", metavar="FILE", help="The YAML spec.")] = None
    context: Annotated[
        list[str] | None,
        text_option(
            "--context",
            metavar="TEXT",
            help="Today's features: z=0.44, temperature=10..20, weekday=FRI|SAT. Repeat it, or use commas.",
        ),
    ] = None
    settings: Annotated[
        list[str] | None,
        text_option("--set", metavar="KEY=VALUE", help="Override a spec key: ambiguity.p=2."),
    ] = None
    alpha: Annotated[
        str | None,
        text_option("--alpha", metavar="RULE", help="The share of rows kept, or auto, log, sqrt, empirical."),
    ] = None
    excess: Annotated[
        str | None,
        text_option("--excess", metavar="NUMBER", help="The budget above its minimum. Default: tuned."),
    ] = None
    budget: Annotated[str | None, text_option("--budget", metavar="NUMBER", help="The total budget.")] = None
    p: Annotated[
        str | None, text_option("--p", metavar="NUMBER", help="The power of the transport cost.")
    ] = None
    method: Annotated[
        str | None,
        text_option("--method", metavar="NAME", help=f"One of {', '.join(METHODS)}."),
    ] = None
    seed: Annotated[str | None, text_option("--seed", metavar="N", help="Seeds every random draw.")] = None

    def request(self) -> "Request":
        from drocli.data import parse_setting, request_from

        short = {key: getattr(self, key) for key in ("alpha", "excess", "budget", "p", "method", "seed")}
        return request_from(
            self.spec, [parse_setting(each) for each in self.settings or []], short, self.context
        )


@dataclass(eq=False)
class OutputOptions:
    form: Annotated[
        Format | None, text_option("--format", metavar="table|json|csv", help="The form of the result.")
    ] = None
    path: OutputFile = None

    def format(self, default: str = "table", documents: tuple[str, ...] = ()) -> str:
        """`documents` are the command's further formats, which only a file's name can ask for."""
        suffix = (self.path or "").rpartition(".")[2].lower()
        if suffix in documents and "." in (self.path or ""):
            if self.form:
                raise InputError(
                    f"{self.path} names a {'workbook' if suffix == 'xlsx' else 'page'}, but --format asks "
                    f"for {self.form}.\n"
                    "Drop --format, or rename it."
                )
            return suffix
        return str(self.form or (suffix if suffix in ("json", "csv") else default))


@dataclass(eq=False)
class SolverOptions:
    engine: Annotated[
        Engine, Option(metavar="auto|pyomo", help="pyomo builds the paper's own row-by-row model.")
    ] = Engine.auto
    solver: Annotated[
        str | None,
        text_option("--solver", metavar="NAME", help="Any solver that Pyomo drives. Default: highs."),
    ] = None


@dataclass(eq=False)
class RunOptions:
    jobs: Annotated[
        int | None,
        Option(min=1, max=1024, metavar="N", help="Local workers. Default: all cores.", show_default=False),
    ] = None
    cluster: Annotated[
        str | None, text_option("--cluster", metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None
    time_limit: Annotated[
        float | None,
        text_option("--time-limit", metavar="SECONDS", help="Give up after this long, with exit code 4."),
    ] = None
    quiet: Annotated[bool, Option("--quiet", "-q", help="No notes, warnings or progress.")] = False

    def start(self, solver: SolverOptions | None = None) -> Runner:
        if self.time_limit is not None:
            if not self.time_limit > 0:
                raise InputError(
                    f"--time-limit {self.time_limit:g} is not allowed.\nUse a number of seconds above 0."
                )
            console.stop_after(self.time_limit)
        solver = solver or SolverOptions()
        runner = Runner(self.jobs, self.cluster, str(solver.engine), solver.solver)
        if not self.quiet:
            runner.tell = console.say
            if sys.stderr and sys.stderr.isatty():
                runner.progress = console.ProgressLine()
        return runner


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each field of a dataclass parameter as an option of its own."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: each.annotation for name, each in own.items() if dataclasses.is_dataclass(each.annotation)
    }
    parameters = [
        part.replace(kind=part.KEYWORD_ONLY)
        for name, each in own.items()
        for part in (inspect.signature(groups[name]).parameters.values() if name in groups else [each])
    ]

    @wraps(command)
    def call(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{each.name: values.pop(each.name) for each in dataclasses.fields(group)})
        command(**values)

    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in parameters}
    return call

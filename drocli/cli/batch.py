"""`drotrimm batch`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from drocli.cli.options import Data, Output, Running, Solver, SpecOptions, text_option
from drocli.errors import InputError

if TYPE_CHECKING:
    from drocli.policy import Batch
    from drocli.results import BatchRow


def batch(
    data: Data,
    contexts: Annotated[
        str, text_option("--contexts", metavar="FILE", help="A table with one context a row.")
    ],
    given: SpecOptions,
    output: Output,
    how: Solver,
    running: Running,
    resume: Annotated[bool, Option("--resume", help="Finish the CSV file of an interrupted run.")] = False,
) -> None:
    """One decision for each row of a table of contexts.

    The output is CSV, in input order, with the contexts' other columns passed through. A bad row gets
    its status and message, the rest go on, and the exit code is 5.

    \b
    Example:
      drotrimm batch shop.csv --spec shop.yaml --contexts shop-week.csv -o orders.csv
    """
    runner = running.start(how)
    from drocli.cli import stopping
    from drocli.policy.workflows import batch as workflow
    from drocli.report.files import check_outputs, is_stream
    from drocli.report.resumable import fingerprint_of, partial_of, write_resumably

    path, form = output.path or "-", output.format("csv")
    resumable = form == "csv" and not is_stream(path)
    if resume and not resumable:
        raise InputError("--resume finishes a CSV file.\nAdd -o FILE.csv, as in the interrupted run.")
    beside = [str(partial_of(path)), str(fingerprint_of(path))] if resumable else []
    check_outputs([output.path, *beside], [data, given.spec, contexts])
    work = workflow.batch(data, given.request(), contexts, runner)
    if resumable:
        stopping.ADVICE.append(f"The rows so far are in {path}.partial; add --resume to finish them.")
    failed = write_resumably(work, path, resume) if resumable else _write_once(work, path, form)
    if failed:
        runner.warn(f"{failed:,} of the rows failed; each has its status and message.")
    if failed or work.unreliable:
        raise Exit(5)


def _write_once(work: "Batch", path: str, form: str) -> int:
    from drocli.report.batch_rows import rendered
    from drocli.report.files import Outputs, is_stream, write_stream

    failed = 0

    def counted() -> "Iterator[list[BatchRow]]":
        nonlocal failed
        for rows in work.parts():
            failed += sum(row.status != "optimal" for row in rows)
            yield rows

    with Outputs() as files:
        target = path if is_stream(path) else str(files.temporary(path))
        for text in rendered(work, counted(), form):
            write_stream(target, text)
    return failed

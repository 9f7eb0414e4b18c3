"""`drotrimm verify`."""

from typing import Annotated

from typer import Argument, Exit

from drocli.cli.options import Data, Output, Running


def verify(
    data: Data,
    result: Annotated[str, Argument(metavar="RESULT", help="The JSON saved by solve or tune.")],
    output: Output,
    running: Running,
) -> None:
    """Recheck a saved result against the data, without trusting the solve.

    Prints each check and the fields that it cannot check, and exits with 1 if any check fails.

    \b
    Example:
      drotrimm verify shop.csv result.json
    """
    runner = running.start()
    from drocli.audit.saved import read_saved
    from drocli.policy.workflows import verify as workflow
    from drocli.report.files import Outputs, check_outputs
    from drocli.report.verdict import rendered

    check_outputs([output.path], [data, result])
    verdict = workflow.verify(data, read_saved(result), runner)
    with Outputs() as files:
        files.write(output.path, rendered(verdict, output.format()))
    if not verdict.verified:
        raise Exit(1)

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

    Prints each check, and exits with 1 if any fails.

    \b
    Example:
      drotrimm verify shop.csv result.json
    """
    runner = running.start()
    from drocli.audit.saved import read_saved
    from drocli.report.files import Outputs, check_outputs
    from drocli.report.formats import as_json, records_csv
    from drocli.report.layout import columns, page
    from drocli.report.text import label
    from drocli.workflows import verify as workflow

    check_outputs([output.path], [data, result])
    checks = workflow.verify(data, read_saved(result), runner)
    records, verified = [each.to_dict() for each in checks], all(each.passed for each in checks)
    rows = [["ok" if each.passed else "FAILED", each.name, label(each.detail, 200)] for each in checks]
    texts = {
        "table": page(
            columns(rows, (0, 1, 2), ""), ["The result holds." if verified else "The result is wrong."]
        ),
        "json": as_json({"format": 1, "verified": verified, "checks": records}) + "\n",
        "csv": records_csv(records),
    }
    with Outputs() as files:
        files.write(output.path, texts[output.format()])
    if not verified:
        raise Exit(1)

"""`drotrimm export`."""

from typing import Annotated

from drocli.cli.options import Data, Running, SpecOptions, text_option


def export(
    data: Data,
    path: Annotated[str, text_option("-o", "--output", metavar="FILE", help="A .lp or .mps file.")],
    given: SpecOptions,
    running: Running,
) -> None:
    """Write the paper's linear program for another solver.

    Its optimum is the certificate.

    \b
    Example:
      drotrimm export portfolio.csv --spec portfolio.yaml --excess 0.1 -o model.lp
    """
    runner = running.start()
    from drocli.policy.workflows import export as workflow
    from drocli.report.files import Outputs, check_outputs, suffix_of

    check_outputs([path], [data, given.spec])
    kind = suffix_of(path, ("lp", "mps"), "model")
    with Outputs() as files:
        files.write(path, workflow.export(data, given.request(), runner, kind))

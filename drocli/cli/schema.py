"""`drotrimm schema`."""


def schema() -> None:
    """Print the JSON Schema of the spec, for an editor to check and complete it.

    \b
    Example:
      drotrimm schema > spec.schema.json
    """
    from drocli.report.files import write_stream
    from drocli.spec import json_schema

    write_stream("-", json_schema())

"""Write every file that is made from the source: samples, their specs, the schema and the references."""

import inspect
import json
from pathlib import Path

import typer

from drocli.cli.main import app
from drocli.samples import EXAMPLES, example_files
from drocli.spec import reference

ROOT = Path(__file__).resolve().parent.parent
NOTICE = "<!-- Written by `make generate` from {}. -->"


def samples():
    for example in EXAMPLES:
        for name, text in example_files(example).items():
            yield f"{'configs' if name.endswith('.yaml') else 'sample_data'}/{name}", text


def spec_page():
    sections = {}
    for path, kinds, default, description in reference.described_keys():
        shown = "" if default in (None, [], {}) else f"`{json.dumps(default).strip(chr(34))}`"
        top, dot, rest = path.partition(".")
        row = f"| `{rest or top}` | {kinds} | {shown} | {description} |"
        sections.setdefault(f"`{top}`" if dot else "Top level", []).append(row)
    lines = [
        NOTICE.format("drocli/spec/schema.py"),
        "# Spec keys",
        "",
        "[Specs](specs.md) explains how a spec is read and overridden. `NAME` stands for a name of your own.",
    ]
    for title, rows in sections.items():
        lines += ["", f"## {title}", "", "| Key | Takes | Default | Meaning |", "|---|---|---|---|", *rows]
    return "\n".join(lines) + "\n"


def command_page():
    """Built from the parameters, not from `--help`, whose layout changes with typer's releases."""
    lines = [NOTICE.format("drocli/cli"), "# Commands", ""]
    lines += [
        "[Batches and scripts](batch.md#output) has the formats and exit codes. `drotrimm --version` prints",
        "the version, and `drotrimm --install-completion` sets up completion in your shell.",
    ]
    for name, command in typer.main.get_command(app).commands.items():
        description, _, examples = inspect.cleandoc(command.help).partition("\b")
        shown = [line.strip() for line in examples.splitlines() if line.startswith("  ")]
        lines += ["", f"## {name}", "", description.strip(), "", "```sh", *shown, "```"]
        if command.params:
            lines += [
                "",
                "| Argument or option | Meaning |",
                "|---|---|",
                *map(_parameter_row, command.params),
            ]
    return "\n".join(lines) + "\n"


def _parameter_row(parameter):
    flags = ", ".join(each for each in parameter.opts if each.startswith("-"))
    value = parameter.metavar or ""
    default = f" Default: {parameter.default}." if parameter.default not in (None, False) else ""
    cells = f"`{f'{flags} {value}'.strip()}`", (parameter.help or "") + default
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def generated():
    """Each file's path in the project, and its text."""
    return dict(samples()) | {
        "configs/spec.schema.json": reference.json_schema(),
        "docs/spec-keys.md": spec_page(),
        "docs/commands.md": command_page(),
    }


if __name__ == "__main__":
    for path, text in generated().items():
        (ROOT / path).parent.mkdir(exist_ok=True)
        (ROOT / path).write_text(text, encoding="utf-8")

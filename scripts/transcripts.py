"""Run the commands that the docs show, and write their real output back into the docs.

A `console` block holds commands after `$ ` and their output. A `yaml` or `csv` block whose fence names a
file, and every `python` block, take effect in page order. Each page starts with the example files.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from drocli.samples import EXAMPLES, example_files

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(?P<kind>\w+) ?(?P<file>\S*)\n(?P<body>.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n", re.MULTILINE)


def write_examples(folder):
    for example in EXAMPLES:
        for name, text in example_files(example).items():
            (folder / name).write_text(text)


def prepare(folder):
    write_examples(folder)
    for name in ("configs", "sample_data"):
        (folder / name).symlink_to(ROOT / name)


def shell(command, folder, **variables):
    """The output, standard error included. A command may fail only if it goes on to show its exit code."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-c", command],
        cwd=folder,
        env=os.environ | {"PATH": path} | variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"`{command}` exited with {done.returncode}:\n{done.stdout}")
    return done.stdout


def replayed(page, folder, run=shell):
    """The page's text with fresh output."""

    def replay(block):
        kind, file, body = block.groups()
        if file:
            (folder / file).write_text(body)
        # A block that names a file is part of a recipe, and has a test of its own.
        if kind == "python" and not file:
            (folder / "example.py").write_text(body)
            shell("python example.py", folder)
        if kind != "console":
            return block[0]
        steps = (f"$ {command}\n{run(command, folder)}" for command in COMMAND.findall(body))
        return f"```console\n{''.join(steps)}```"

    prepare(folder)
    return BLOCK.sub(replay, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        if page.name in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder:
                text = replayed(page, Path(folder))
                for picture in re.findall(r"\]\((?:docs/)?images/(\S+)\)", text):
                    if (drawn := Path(folder, picture)).exists():
                        (ROOT / "docs" / "images" / picture).write_bytes(drawn.read_bytes())
            page.write_text(text, encoding="utf-8")

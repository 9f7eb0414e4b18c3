"""How often `init` finds the question that a table poses. The tables are those of tests/exports.py."""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from exports import MAKERS, mistakes, write

from drocli.errors import InputError
from drocli.runtime.runner import Runner
from drocli.workflows.init import init

SEEDS = range(6)


def faults(name, seed, path):
    right, runner = write(name, seed, path), Runner()
    try:
        spec = init(path, [], None, [], runner).spec()
    except InputError as error:
        return str(error)
    return mistakes(spec, right) or [each for each in runner.warnings if "will not run" in each]


if __name__ == "__main__":
    names, wrong = sys.argv[1:] or list(MAKERS), {}
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            for seed in SEEDS:
                if found := faults(name, seed, Path(folder) / "export.csv"):
                    wrong[name, seed] = found
                    print(f"{name}, seed {seed}: {found}")
    shapes, tables = len(names), len(names) * len(SEEDS)
    print(f"Right on {tables - len(wrong)} of {tables} tables,", end=" ")
    print(f"and on every table of {shapes - len({name for name, _ in wrong})} of {shapes} shapes.")

"""How often `init` finds the question that a table poses. The tables are those of tests/exports.py."""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from exports import MAKERS, faults

SEEDS = range(6)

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

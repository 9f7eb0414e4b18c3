"""A check that tuning is no slower than at a git revision: `release.py REVISION [NAME ...]`."""

import argparse
import compileall
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from measure import PORTFOLIO, agree, heading, items_table, machine, portfolio_table, row, save

ROOT = Path(__file__).resolve().parent.parent
TUNED = PORTFOLIO | {"ambiguity": {"alpha": "log"}}
ITEMS = {"problem": {"type": "newsvendor"}, "context": {"z1": 0.3, "z2": -0.5, "z3": 1}}
WHOLE = ITEMS | {"problem": {"type": "newsvendor", "integer": True}, "tune": {"resamples": 10}}
CONES = TUNED | {"ambiguity": {"alpha": "log", "p": 2, "norm": 2}}
# For each row: its title, its table, its spec, and how many turns each version gets.
WORK = {
    "items": ("`tune`, a newsvendor of 100 items, 700 rows", lambda: items_table(700, 100), ITEMS, 1),
    "whole": ("`tune`, whole orders of 7 items, 10 resamples", lambda: items_table(700, 7), WHOLE, 1),
    "rows": ("`tune`, 100,000 rows", lambda: portfolio_table(100_000), TUNED, 3),
    "cones": ("`tune`, p = 2, norm 2, N = 400", lambda: portfolio_table(400), CONES, 3),
}


def tuned(source, folder):
    """The seconds, the processor seconds and the candidates' certificates of one whole process."""
    command = [sys.executable, "-m", "drocli", "tune", "table.csv", "--spec", "spec.yaml", "--format", "json"]
    start, before = time.perf_counter(), os.times()
    ran = subprocess.run(
        command, cwd=folder, env=os.environ | {"PYTHONPATH": str(source)}, capture_output=True, check=False
    )
    seconds, after = time.perf_counter() - start, os.times()
    if not ran.stdout:
        raise SystemExit(ran.stderr.decode())
    certificates = [each["certificate"] for each in json.loads(ran.stdout)["tuning"]["candidates"]]
    return seconds, sum(after[2:4]) - sum(before[2:4]), certificates


def compare(title, columns, spec, turns, release, folder):
    save(folder / "table.csv", columns())
    (folder / "spec.yaml").write_text(json.dumps(spec))
    runs = [tuned(source, folder) for _ in range(turns) for source in (ROOT, release, ROOT)]
    for ours, theirs in zip(runs[0][2], runs[1][2], strict=True):
        agree(ours, theirs, 1e-5)
    ours, theirs = (
        [statistics.median(run[k] for run in part) for k in (0, 1)]
        for part in (runs[::3] + runs[2::3], runs[1::3])
    )
    ratios = (f"{old / new:.1f}x" for old, new in zip(theirs, ours, strict=True))
    row(title, f"{ours[0]:.2g} s", f"{theirs[0]:.3g} s", *ratios)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="a commit, branch or tag")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(WORK)}; all by default")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in WORK]:
        parser.error(f"no row is called {unknown[0]}; use any of {', '.join(WORK)}")
    with tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.check_output(["git", "archive", arguments.revision, "drocli"], cwd=ROOT)
        release = Path(scratch, "release")
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(release, filter="data")
        for source in (ROOT, release):
            compileall.compile_dir(source / "drocli", quiet=1)
        print(machine())
        heading("Work", "This checkout", arguments.revision, "Speed-up", "In processor time")
        for name in arguments.names or WORK:
            compare(*WORK[name], release, Path(scratch))

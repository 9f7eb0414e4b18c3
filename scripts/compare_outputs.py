"""Check that a change leaves the commands' outputs as they were at a git revision.

    python scripts/compare_outputs.py REVISION [AREA ...] [-k TEXT]

Runs the lines of commands.txt on both sides, and compares exit codes, standard output and error, and the
files written. The revision's outputs are cached in the temporary folder. Only `drocli.cli.main:main` is
called, so the two sides may be laid out differently. It forks, and so does not run on Windows.
"""

import argparse
import difflib
import gc
import hashlib
import importlib
import importlib.metadata
import io
import json
import math
import os
import random
import re
import shlex
import signal
import subprocess
import sys
import tarfile
import tempfile
import traceback
import zipfile
from collections import Counter
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import groupby
from pathlib import Path
from typing import Any, NoReturn
from xml.etree import ElementTree

ROOT = Path(__file__).resolve().parent.parent
CACHE = Path(tempfile.gettempdir()) / f"drotrimm-outputs-{os.getuid()}"
# Where the revision keeps the inputs, by the prefix that commands.txt gives them.
INPUT_FOLDERS = {
    "sample_data": "",
    "configs": "",
    "tests/cases": "cases/",
    "tests/faults": "faults/",
    "tests/project/saved/format-1": "saved/",
}
# Imported once, before the forks. Polars is not among them, since its threads would not survive a fork.
PRELOADED = (
    *("numpy", "scipy.optimize", "scipy.special", "sklearn.ensemble", "sklearn.linear_model"),
    *("highspy", "clarabel", "pyomo.environ", "matplotlib.figure", "holidays", "xlsxwriter"),
    *("pydantic.main", "pydantic.fields", "pydantic.types", "yaml", "typer", "rich.progress"),
)
NUMERICAL_LIBRARIES = ("numpy", "scipy", "scikit-learn", "highspy", "clarabel", "pyomo", "polars")
SECONDS_PER_COMMAND = 300
CHOICE = re.compile(r"<([^<>|]*(?:\|[^<>|]*)+)>")
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
SAME, CLOSE, DIFFERENT = "same", "differ only in last digits or gap", "differ"

Inputs = dict[str, bytes]
Outputs = dict[str, str]


def listed_commands() -> Iterator[tuple[str, str]]:
    """Each area and line of commands.txt, with its names and choices expanded."""
    area, names = "", {}
    for line in Path(__file__).with_name("commands.txt").read_text("utf-8").splitlines():
        line = re.sub(r"\$(\w+)", lambda found: names[found[1]], "" if line.startswith("#") else line)
        if heading := re.fullmatch(r"\[(.+)\]", line):
            area = heading[1]
        elif definition := re.fullmatch(r"(\w+) = (.+)", line):
            names[definition[1]] = definition[2]
        elif line:
            yield from ((area, each) for each in expanded(line))


def expanded(line: str) -> list[str]:
    if not (choice := CHOICE.search(line)):
        return [line.strip()]
    return [each for option in choice[1].split("|") for each in expanded(line.replace(choice[0], option))]


def sales_table(times: list[Any], season: int, items: str = "ab", absent: float = 0) -> bytes:
    """Seasonal sales with a promotion, sell-outs and a forecast of the user's own."""
    draw = random.Random(len(times))
    lines = ["time,item,promo,guess,sold_out,sales"]
    for place, time in enumerate(times):
        for size, item in enumerate(items, 1):
            promo = int(draw.random() < 0.2)
            mean = 20 * size * (1 + 0.3 * math.sin(2 * math.pi * place / season) + 0.4 * promo)
            demand, shelf = round(mean * (0.6 + 0.8 * draw.random())), 32 * size
            if draw.random() >= absent:
                lines.append(f"{time},{item},{promo},{mean:.1f},{int(demand > shelf)},{min(demand, shelf)}")
    return "\n".join([*lines, ""]).encode()


def read_inputs(checkout: Path) -> Inputs:
    inputs = {
        prefix + path.relative_to(checkout / folder).as_posix(): path.read_bytes()
        for folder, prefix in INPUT_FOLDERS.items()
        for path in (checkout / folder).rglob("*.*")
    }
    start = datetime(2024, 1, 1)
    days = [(start + timedelta(days=n)).date() for n in range(900)]
    hours = [start + timedelta(hours=n) for n in range(240)]
    shop = b"".join(inputs["shop.csv"].splitlines(keepends=True)[:121])
    return inputs | {
        "hours.csv": sales_table(hours[:200], 24, "a"),
        "open-hours.csv": sales_table([hour for hour in hours if 8 <= hour.hour < 18], 10, "a"),
        "days.csv": sales_table(days[:88], 7),
        "gaps.csv": sales_table(days[:100], 7, absent=0.15),
        "years.csv": sales_table(days[:453], 7, "a"),
        "business-days.csv": sales_table([day for day in days[:110] if day.weekday() < 5], 5),
        "weeks.csv": sales_table(days[:560:7], 52, "abc"),
        "months.csv": sales_table([f"{2020 + n // 12}-{n % 12 + 1:02}-01" for n in range(50)], 12),
        "quarters.csv": sales_table([f"{2015 + n // 4}-Q{n % 4 + 1}" for n in range(36)], 4),
        "numbered.csv": sales_table(list(range(1, 61)), 6),
        "short.csv": sales_table(days[:9], 7),
        "many-days.csv": sales_table(days[:300], 7, "abcdefghijklmnopqrst"),
        "long.csv": sales_table(list(range(1, 12_001)), 7, "abcd"),
        "small-shop.csv": shop,
        "tabs.tsv": shop.replace(b",", b"\t"),
        "semicolons.csv": shop.replace(b",", b";").replace(b".", b",").replace(b"cake", b"g\xe2teau"),
        "utf-16.csv": shop.decode().encode("utf-16"),
        "titled.csv": b"Sales report\n\n" + shop,
        "day-first.csv": re.sub(rb"(\d{4})-(\d\d)-(\d\d)", rb"\3/\2/\1", shop),
        "empty-cells.csv": shop.replace(b",0.0,", b",,", 5),
        "codes.csv": shop.replace(b",0.0,", b",-99,", 5),
    }


def check_out(revision: str) -> Path:
    def git(*arguments: str) -> bytes:
        done = subprocess.run(["git", "-C", ROOT, *arguments], stdout=subprocess.PIPE)
        if done.returncode:
            sys.exit(f"git cannot read the revision '{revision}'.")
        return done.stdout

    commit = git("rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()
    if not (CACHE / commit).exists():
        CACHE.mkdir(exist_ok=True, mode=0o700)
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
            with tarfile.open(fileobj=io.BytesIO(git("archive", commit))) as archive:
                archive.extractall(Path(scratch, "tree"), filter="data")
            if not (CACHE / commit).exists():
                Path(scratch, "tree").rename(CACHE / commit)
    return CACHE / commit


def become_command(source: Path, words: list[str], folder: Path, streams: list[Path]) -> NoReturn:
    """Run one command in a forked child. It imports the package afresh, so an import cycle shows."""
    try:
        signal.alarm(SECONDS_PER_COMMAND)
        os.chdir(folder)
        words, piped = (words[:-2], words[-1]) if "<" in words else (words, os.devnull)
        os.dup2(os.open(piped, os.O_RDONLY), 0)
        for number, path in enumerate(streams, 1):
            os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), number)
        if words[0] not in ("init", "schema") and not words[0].startswith("-") and "--jobs" not in words:
            words = [words[0], "--jobs", "1", *words[1:]]
        sys.path.insert(0, str(source))
        sys.argv = ["drotrimm", *words]
        importlib.import_module("drocli.cli.main").main()
        sys.stdout.flush()
        os._exit(0)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(70)


def file_text(path: Path) -> str:
    if path.suffix in (".png", ".svg", ".pdf"):
        return "a plot" if path.stat().st_size else ""
    if path.suffix != ".xlsx":
        return path.read_bytes().decode(errors="backslashreplace")
    with zipfile.ZipFile(path) as book:
        parts = {name: ElementTree.fromstring(book.read(name)) for name in book.namelist()}
    strings = ["".join(each.itertext()) for each in parts.get("xl/sharedStrings.xml", [])]
    lines = []
    for name, part in sorted(parts.items()):
        for cell in part.iterfind(".//{*}c"):
            value = "".join(cell.itertext())
            lines.append(f"{name} {cell.get('r')} {strings[int(value)] if cell.get('t') == 's' else value}")
    return "\n".join(lines)


def run_line(source: Path, line: str, inputs: Inputs) -> Outputs:
    """Run a line's commands in a folder that holds only its inputs."""
    outputs = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder, streams = Path(scratch, "work"), [Path(scratch, "stdout"), Path(scratch, "stderr")]
        folder.mkdir()
        for name, content in inputs.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        steps = [list(words) for ends, words in groupby(shlex.split(line), ";".__eq__) if not ends]
        for step, words in enumerate(steps, 1):
            if words[0] == "write":
                (folder / words[1]).write_text("".join(f"{each}\n" for each in words[2:]), "utf-8")
                continue
            sys.stdout.flush()
            if not (child := os.fork()):
                become_command(source, words, folder, streams)
            outputs[f"exit code {step}"] = str(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
            outputs |= {f"{path.name} {step}": file_text(path) for path in streams}
        for path in sorted(folder.rglob("*")):
            name = path.relative_to(folder).as_posix()
            if path.is_file() and path.read_bytes() != inputs.get(name):
                outputs[name] = file_text(path)
    return {name: text.replace(str(folder), ".").replace(str(source), "") for name, text in outputs.items()}


def recorded(checkout: Path, line: str, inputs: Inputs, versions: list[str]) -> Outputs:
    key = hashlib.sha256(repr((line, inputs, versions)).encode()).hexdigest()
    path = CACHE / f"{checkout.name}-outputs" / f"{key}.json"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_text(json.dumps(run_line(checkout, line, inputs)))
        unfinished.replace(path)
    return json.loads(path.read_text())


def flattened(value: Any, path: str = "") -> list[str]:
    if isinstance(value, dict | list) and value:
        pairs = value.items() if isinstance(value, dict) else enumerate(value)
        return [line for key, each in pairs for line in flattened(each, f"{path}.{key}")]
    return [f"{path} = {json.dumps(value)}"]


def comparable_lines(text: str) -> list[str]:
    """JSON gives a line for each value, named by its path."""
    try:
        return flattened(json.loads(text)) if text.startswith(("{", "[")) else text.split("\n")
    except ValueError:
        return text.split("\n")


def line_verdict(old: str, new: str) -> str:
    before, after = NUMBER.split(old), NUMBER.split(new)
    if old == new:
        return SAME
    if ".gap = " in old and old.partition(" = ")[0] == new.partition(" = ")[0]:
        return CLOSE
    if before[::2] != after[::2]:
        return DIFFERENT
    pairs = [(a, b) for a, b in zip(before[1::2], after[1::2], strict=True) if a != b]
    # A count, a date or a format such as 3 for 3.0 has no last digits to forgive.
    if any(float(a) == float(b) != 0 or (a + b).replace("-", "").isdigit() for a, b in pairs):
        return DIFFERENT
    for verdict, tolerance in ((SAME, 1e-9), (CLOSE, 1e-6)):
        if all(
            math.isclose(float(a), float(b), rel_tol=tolerance, abs_tol=tolerance / 1e3) for a, b in pairs
        ):
            return verdict
    return DIFFERENT


def differences(old: Outputs, new: Outputs) -> Iterator[tuple[str, str, list[str]]]:
    """The verdict, name and differing lines of each output that is not the same."""
    for name in old | new:
        before, after = (comparable_lines(side.get(name, "(absent)")) for side in (old, new))
        if len(before) != len(after):
            lines = list(difflib.unified_diff(before, after, n=0, lineterm=""))[2:]
            yield DIFFERENT, name, [line for line in lines if not line.startswith("@@")]
            continue
        judged = [(line_verdict(a, b), f"-{a}", f"+{b}") for a, b in zip(before, after, strict=True)]
        for verdict in (DIFFERENT, CLOSE):
            if lines := [line for found, *pair in judged if found == verdict for line in pair]:
                yield verdict, name, lines
                break


def report(line: str, old: Outputs, new: Outputs, most_lines: int) -> str:
    found = list(differences(old, new))
    if not found:
        return SAME
    verdict = DIFFERENT if any(each[0] == DIFFERENT for each in found) else CLOSE
    print(f"{'DIFFERENT' if verdict == DIFFERENT else 'CLOSE'}: {line}")
    for _, name, lines in (each for each in found if each[0] == verdict):
        shown = lines[: most_lines if verdict == DIFFERENT else 2]
        print(f"  {name}, {len(shown)} of {len(lines)} lines:", *(each[:200] for each in shown), sep="\n    ")
    return verdict


def preload() -> None:
    threads = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS")
    os.environ |= dict.fromkeys(threads, "1") | {"COLUMNS": "100", "PYDANTIC_DISABLE_PLUGINS": "__all__"}
    sys.dont_write_bytecode = False
    for name in PRELOADED:
        importlib.import_module(name)
    gc.freeze()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("revision")
    parser.add_argument("areas", nargs="*", help="headings of commands.txt; default: all")
    parser.add_argument("-k", default="", metavar="TEXT", help="only the lines that hold this text")
    parser.add_argument("--lines", type=int, default=8, help="lines to show of each difference")
    parser.add_argument("--record", action="store_true", help="only record the revision, and list its exits")
    options = parser.parse_intermixed_args()
    commands = list(listed_commands())
    areas = list(dict(commands))
    if unknown := set(options.areas) - set(areas):
        parser.error(f"no area {', '.join(sorted(unknown))}. Choose from {', '.join(areas)}.")
    chosen = [
        (area, line) for area, line in commands if area in (options.areas or areas) and options.k in line
    ]
    if not chosen:
        parser.error(f"no line holds '{options.k}'.")
    checkout = check_out(options.revision)
    every_input = read_inputs(checkout)
    versions = [importlib.metadata.version(name) for name in NUMERICAL_LIBRARIES]
    preload()
    failed = False
    for area, lines in groupby(chosen, lambda each: each[0]):
        verdicts, started = Counter[str](), sum(os.times()[:4])
        for _, line in lines:
            inputs = {word: every_input[word] for word in shlex.split(line) if word in every_input}
            old = recorded(checkout, line, inputs, versions)
            if options.record:
                print(*(code for name, code in old.items() if name.startswith("exit code")), line)
                verdicts["recorded"] += 1
            else:
                verdicts[report(line, old, run_line(ROOT, line, inputs), options.lines)] += 1
        counts = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items())
        print(f"[{area}] {counts} ({sum(os.times()[:4]) - started:.0f} s of processor time)")
        failed |= DIFFERENT in verdicts
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

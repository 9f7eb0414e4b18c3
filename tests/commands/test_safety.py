"""Users' text stays text, and files are written whole or not at all."""

import errno
import os
import resource
import signal
import subprocess
import sys

import pytest
from support import records, start

SOLVE = "solve shop.csv --spec shop.yaml --excess 0.05"
ENDLESS = "tune portfolio.csv --spec portfolio.yaml --set tune.resamples=100000 -o result.json"


def listing(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_control_codes_and_markup_reach_the_terminal_as_text(cli, folder):
    (folder / "odd.csv").write_text("kind,[bold]\x1b[2J[/x]\n\x1b]0;a\x07,1\nb,2\n")
    shown = cli("solve odd.csv --context kind=b --excess 0.1")
    refused = cli("solve odd.csv --context kind=zzz --excess 0.1", 2)
    assert "[bold]\\x1b[2J[/x]" in shown.out
    assert not {"\x1b", "\x07"} & set(shown.out + shown.err + refused.err)


def test_csv_cells_are_never_formulas_and_numbers_stay_numbers(cli, folder):
    (folder / "c.csv").write_text("z,=note\n-0.5,=1+1\n+0.4,@SUM(A1)\n-1e-3,-2+3\n")
    rows = records(cli("batch newsvendor.csv --contexts c.csv --excess 0.1").out)
    assert [row["'=note"] for row in rows] == ["'=1+1", "'@SUM(A1)", "'-2+3"]
    assert [float(row["z"]) for row in rows] == [-0.5, 0.4, -0.001]


@pytest.mark.parametrize(
    ("line", "phrase"),
    [
        (f"{SOLVE} -o shop.csv", "is an input"),
        (f"{SOLVE} -o link.json", "is an input"),
        (f"{SOLVE} --worst-case ./shop.yaml", "is an input"),
        (f"{SOLVE} -o a.csv --worst-case a.csv", "two outputs"),
        (f"{SOLVE} -o a.json --plot nowhere/a.png", "folder does not exist"),
        (f"{SOLVE} -o .", "is a folder"),
        (f"{SOLVE} -o old.json --context weekday=never", "no category"),
        ("batch shop.csv --spec shop.yaml --contexts shop-week.csv -o shop-week.csv", "is an input"),
    ],
)
def test_a_refused_run_changes_no_file(cli, folder, line, phrase):
    (folder / "old.json").write_text("{}")
    (folder / "link.json").symlink_to("shop.csv")
    before = listing(folder)
    assert phrase in cli(line, 2).err
    assert listing(folder) == before


def test_a_disk_that_fills_on_the_second_file_leaves_neither(cli, folder, monkeypatch):
    def second_fails(_):
        if len(list(folder.glob(".*.tmp"))) > 1:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = listing(folder)
    monkeypatch.setattr(os, "fsync", second_fails)
    assert "No space left" in cli(f"{SOLVE} -o a.json --worst-case b.csv", 2).err
    assert listing(folder) == before


def test_a_batch_that_runs_out_of_room_can_be_resumed(cli, folder):
    line = "batch newsvendor.csv --spec newsvendor.yaml --excess 0.1 --contexts newsvendor.csv"
    process = start(
        f"{line} -o out.csv", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4000,) * 2)
    )
    assert process.communicate()[1].startswith("Error: cannot write out.csv") and process.returncode == 2
    cli(f"{line} -o out.csv --resume")
    assert (folder / "out.csv").read_text() == cli(line).out


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_standard_output_ends_cleanly(folder):
    with open("/dev/full", "w") as full:
        process = start(SOLVE, stdout=full)
    assert (
        process.communicate()[1].startswith("Error: cannot write standard output") and process.returncode == 2
    )


@pytest.mark.parametrize("line", [SOLVE, "batch shop.csv --spec shop.yaml --excess 0 --contexts shop.csv -q"])
def test_a_closed_pipe_ends_quietly(folder, line):
    process = start(line)
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == ("", 0)


def test_the_time_limit_holds(folder):
    process = start(f"{ENDLESS} --time-limit 1")
    assert "time limit" in process.communicate(timeout=30)[1] and process.returncode == 4
    assert not list(folder.glob("*result*"))


def test_progress_shows_on_a_terminal_and_ctrl_c_stops_the_run(folder):
    ours, theirs = os.openpty()
    process = start(ENDLESS, stderr=theirs, start_new_session=True, env=os.environ | {"TERM": "xterm"})
    seen = b""
    while b"Tuning" not in seen:
        seen += os.read(ours, 1000)
    os.killpg(process.pid, signal.SIGINT)
    assert process.communicate(timeout=30)[0] == "" and process.returncode == 130
    assert b"Traceback" not in os.read(ours, 100_000) and not list(folder.glob("*result*"))


@pytest.mark.parametrize(
    ("line", "unneeded"),
    [("--help", {"numpy", "pydantic"}), (SOLVE, {"pyomo", "matplotlib", "scipy", "sklearn", "distributed"})],
)
def test_a_command_imports_only_what_it_needs(folder, line, unneeded):
    command = [sys.executable, "-X", "importtime", "-m", "drocli", *line.split()]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {each.rpartition("|")[2].strip().partition(".")[0] for each in log.splitlines()}
    assert "typer" in imported and not imported & unneeded

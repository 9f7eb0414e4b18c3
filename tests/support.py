"""Paths and helpers that several tests share."""

import csv
import io
import json
import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import yaml

from drocli.audit import verify
from drocli.audit.saved import Saved
from drocli.data import load, prepare_inputs, read
from drocli.parallel import Runner
from drocli.policy.solve import prepare_problem, solve

ROOT = Path(__file__).resolve().parent.parent
CASES = ROOT / "tests" / "cases"
FAULTS = ROOT / "tests" / "faults"
SAMPLES = ROOT / "sample_data"
PUBLIC_DATA = ROOT.parent / "shared" / "data"
EXPECTED = json.loads((CASES / "expected.json").read_text())


def columns_of(path):
    """A clean CSV file as arrays, read without drotrimm."""
    table = np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
    return {name: table[name] for name in table.dtype.names}


def case(name):
    return columns_of(CASES / EXPECTED[name]["data"]), yaml.safe_load((CASES / name).read_text())


def records(text):
    return list(csv.DictReader(io.StringIO(text)))


def by_pyomo(data, spec):
    return solve(data, load(spec), Runner(engine="pyomo"))[1]


def formulation_of(table, spec):
    request = load(spec)
    return prepare_problem(
        prepare_inputs(read(table, request.spec, Runner()), request, Runner()), Runner()
    ).formulation


def failed_checks(data, saved):
    return [check for check in verify(data, Saved.model_validate(saved), Runner()).checks if not check.passed]


def mean_cvar(returns, weights, tail, return_weight):
    """By Rockafellar and Uryasev's formula, whose minimum lies at one of the losses."""
    losses = -np.asarray(returns)
    cvar = min(beta + weights @ np.maximum(losses - beta, 0) / tail for beta in losses)
    return cvar + return_weight * weights @ losses


def start(line, **options):
    """The command as a process of its own."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-m", "drocli", *shlex.split(line)], **pipes | options)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)

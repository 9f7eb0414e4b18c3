"""What a study runs: the paper's settings, and the user's changes to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drocli.catalogue import METHODS
from drocli.data import request_from
from drocli.errors import InputError, shown, suggest
from drocli.samples import worlds
from drocli.spec import DEFAULT_EXCESSES, Spec

VARIANTS = ("tuned", "oracle", "sensitivity", "contexts")
# The paper's DROTRIMM1, which is told the context's true probability. Plain drotrimm estimates it.
KNOWN_ALPHA = "drotrimm-known"
BOX_LOW, BOX_HIGH = (worlds.FEATURE_MEANS + side * 0.6 * worlds.FEATURE_DEVIATIONS for side in (-1, 1))
MOST_ROWS = 1_000_000


def _normal(value: float) -> float:
    return (1 + math.erf(value / math.sqrt(2))) / 2


BOX_PROBABILITY = (2 * _normal(0.6) - 1) ** 2 * (
    _normal(math.log(BOX_HIGH[2])) - _normal(math.log(BOX_LOW[2]))
)


@dataclass(frozen=True)
class _Experiment:
    """`quick` and `full` each hold the sizes and the number of runs."""

    spec: dict[str, Any]
    methods: tuple[str, ...]
    quick: tuple[tuple[int, ...], int]
    full: tuple[tuple[int, ...], int]
    sensitivity_sizes: tuple[int, ...]


_PORTFOLIO = {
    "type": "portfolio",
    "outcomes": [f"y{j}" for j in range(1, 7)],
    "tail": 0.5,
    "return_weight": 0.1,
}
_NEAREST = ("knn", "knn-robust", "knn-dro", "drotrimm")
_EXPERIMENTS = {
    "newsvendor": _Experiment(
        {
            "problem": {
                "type": "newsvendor",
                "outcomes": ["y"],
                "holding": 1,
                "backorder": 10,
                "min": "none",
            },
            "context": {"z": 0.44},
            "ambiguity": {"alpha": "log", "scale": "none"},
            "tune": {"excess": np.linspace(0, 2, 30).tolist()},
        },
        (*_NEAREST, "polynomial"),
        quick=((20, 50, 200), 50),
        full=((10, 20, 50, 100, 200, 500, 1000, 1500, 2000), 400),
        sensitivity_sizes=(50, 400),
    ),
    "portfolio": _Experiment(
        {
            "problem": _PORTFOLIO,
            "context": {"z1": 1000, "z2": 0.01, "z3": 5},
            "ambiguity": {"alpha": "log"},
            "tune": {"excess": [each for each in DEFAULT_EXCESSES if not 0 < each < 0.01]},
        },
        _NEAREST,
        quick=((50, 400), 20),
        full=((30, 50, 100, 200, 300, 400), 200),
        sensitivity_sizes=(30, 400),
    ),
    "portfolio-set": _Experiment(
        {
            "problem": _PORTFOLIO,
            "context": {f"z{j + 1}": {"min": BOX_LOW[j], "max": BOX_HIGH[j]} for j in range(3)},
            "ambiguity": {"alpha": "empirical"},
        },
        ("saa", "saa-dro", KNOWN_ALPHA, "drotrimm"),
        quick=((50, 400), 25),
        full=((30, 50, 100, 200, 300, 400), 200),
        sensitivity_sizes=(50, 400),
    ),
}


@dataclass(frozen=True)
class StudyDesign:
    name: str
    variant: str
    sizes: list[int]
    runs: int
    seed: int
    specs: dict[str, Spec]


def _choice(value: str, known: Sequence[str], noun: str) -> str:
    if value not in known:
        raise InputError(f"there is no {noun} {shown(value)}.\n{suggest(value, known)}")
    return value


def design_of(
    name: str,
    variant: str,
    sizes: list[str] | None,
    runs: int | None,
    methods: list[str] | None,
    alpha: str | None,
    resamples: int,
    seed: int,
    full: bool,
) -> StudyDesign:
    experiment = _EXPERIMENTS[_choice(name, list(_EXPERIMENTS), "study")]
    if _choice(variant, VARIANTS, "variant") == "contexts" and name != "portfolio":
        raise InputError(
            "the variant contexts belongs to the study portfolio.\n"
            "Run: drotrimm study portfolio --variant contexts"
        )
    if alpha == "tuned" and variant != "tuned":
        raise InputError("--alpha tuned needs the bootstrap.\nUse it with --variant tuned.")
    if not all(each.isdecimal() and 10 <= int(each) <= MOST_ROWS for each in sizes or []):
        raise InputError(
            f"--sizes {shown(','.join(sizes or []))} is not allowed.\n"
            f"Use whole numbers from 10 to {MOST_ROWS:,}."
        )
    usual_sizes, usual_runs = experiment.full if full else experiment.quick
    if variant != "tuned":
        # Without the bootstrap a run is quick, so the default is the paper's number of runs.
        usual_runs = experiment.full[1]
    if variant == "sensitivity":
        usual_sizes = experiment.sensitivity_sizes
    known = [each for each in METHODS if each != "forest"] + [KNOWN_ALPHA] * (name == "portfolio-set")
    specs = {
        _choice(each, known, "method"): _spec(experiment, each, alpha, resamples)
        for each in methods or experiment.methods
    }
    return StudyDesign(
        name, variant, sorted(set(map(int, sizes or usual_sizes))), runs or usual_runs, seed, specs
    )


def _spec(experiment: _Experiment, method: str, alpha: Any, resamples: int) -> Spec:
    raw: dict[str, Any] = experiment.spec | {"features": list(experiment.spec["context"])}
    raw["tune"] = raw.get("tune", {}) | {"resamples": resamples}
    if method == KNOWN_ALPHA:
        method, alpha = "drotrimm", BOX_PROBABILITY
    if alpha == "tuned":
        raw["tune"]["alpha"], alpha = [{"power": step / 10} for step in range(1, 10)], None
    return request_from(raw, [], {"alpha": alpha, "method": method if method in METHODS else None}, None).spec

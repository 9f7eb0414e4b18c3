"""The paper's experiments, on fresh samples from its own generators.

`design_of` lays the user's changes over the paper's settings. `run_study` draws samples, decides by each
method, and scores the decisions against the true distribution.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from drocli.catalogue import METHODS
from drocli.data import Feature, Series, request_from
from drocli.errors import InputError, shown, suggest
from drocli.learning import TrainingSet
from drocli.methods import (
    CandidateGrid,
    Setting,
    decide,
    given_budget,
    needs_tuning,
    tune_by_bootstrap,
)
from drocli.model import AlphaRule, Contexts, Floats, Problem, Rows
from drocli.parallel import Runner, run_tasks
from drocli.results import FORMAT
from drocli.samples import worlds
from drocli.solvers import solve_many
from drocli.spec import DEFAULT_EXCESSES, Spec

VARIANTS = ("tuned", "oracle", "sensitivity", "contexts")
# The paper's DROTRIMM1, which is told the context's true probability. Plain drotrimm estimates it.
KNOWN_ALPHA = "drotrimm-known"
BOX_LOW, BOX_HIGH = (worlds.FEATURE_MEANS + side * 0.6 * worlds.FEATURE_DEVIATIONS for side in (-1, 1))
BOX_PROBABILITY = (2 * NormalDist().cdf(0.6) - 1) ** 2 * (
    NormalDist().cdf(math.log(BOX_HIGH[2])) - NormalDist().cdf(math.log(BOX_LOW[2]))
)
MAX_ROWS = 1_000_000
TRUE_DRAWS = 10_000
SET_DRAWS = 50_000
# Separate streams of random numbers.
TRUTH, SAMPLE, CONTEXT = range(3)
Record = dict[str, Any]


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
    if not all(each.isdecimal() and 10 <= int(each) <= MAX_ROWS for each in sizes or []):
        raise InputError(
            f"--sizes {shown(','.join(sizes or []))} is not allowed.\n"
            f"Use whole numbers from 10 to {MAX_ROWS:,}."
        )
    usual_sizes, usual_runs = experiment.full if full else experiment.quick
    if variant != "tuned":
        # Without the bootstrap a run is quick, so the default is the paper's number of runs.
        usual_runs = experiment.full[1]
    if variant == "sensitivity":
        usual_sizes = experiment.sensitivity_sizes
    known = [each for each in METHODS if each != "forest"]
    if name == "portfolio-set":
        known.append(KNOWN_ALPHA)
    specs = {
        _choice(each, known, "method"): _spec(experiment, each, alpha, resamples)
        for each in methods or experiment.methods
    }
    return StudyDesign(
        name, variant, sorted(set(map(int, sizes or usual_sizes))), runs or usual_runs, seed, specs
    )


def _choice(value: str, known: Sequence[str], noun: str) -> str:
    if value not in known:
        raise InputError(f"there is no {noun} {shown(value)}.\n{suggest(value, known)}")
    return value


def _spec(experiment: _Experiment, method: str, alpha: Any, resamples: int) -> Spec:
    raw: dict[str, Any] = experiment.spec | {"features": list(experiment.spec["context"])}
    raw["tune"] = raw.get("tune", {}) | {"resamples": resamples}
    if method == KNOWN_ALPHA:
        method, alpha = "drotrimm", BOX_PROBABILITY
    if alpha == "tuned":
        raw["tune"]["alpha"], alpha = [{"power": step / 10} for step in range(1, 10)], None
    return request_from(raw, [], {"alpha": alpha, "method": method if method in METHODS else None}, None).spec


def run_study(design: StudyDesign, runner: Runner) -> dict[str, Any]:
    tasks = [(size, number) for size in design.sizes for number in range(design.runs)]
    records = [record for part in run_tasks(runner, "Studying", _one_run, design, tasks) for record in part]
    if design.variant in ("oracle", "contexts"):
        records = [_oracle_choice(each) for each in _grouped(records, "method", "size", "run")]
    contexts = range(design.runs if design.variant == "contexts" else 1)
    optimum, decision = np.mean(
        list(run_tasks(runner, "Finding the optimum", _optimum, design, contexts)), axis=0
    ).tolist()
    groups = _grouped(records, "method", "size", *(["excess"] if design.variant == "sensitivity" else []))
    groups.sort(key=lambda each: list(design.specs).index(each[0]["method"]))
    return {
        "format": FORMAT,
        "study": design.name,
        "variant": design.variant,
        "runs": design.runs,
        "seed": design.seed,
        "optimum": optimum,
        **({"optimal_decision": decision} if design.name == "newsvendor" else {}),
        "summary": [_summary(each) for each in groups],
        "records": records,
    }


@dataclass(eq=False)
class _Truth:
    """A context, and a large sample of outcomes from the true distribution in it."""

    context: Contexts
    outcomes: Floats


def _in_box(features: Floats) -> Any:
    return ((features >= BOX_LOW) & (features <= BOX_HIGH)).all(axis=1)


def _truth(design: StudyDesign, number: int) -> _Truth:
    random = worlds.Random([design.seed % 2**32, TRUTH])
    if design.name == "portfolio-set":
        features, outcomes = worlds.portfolio(random, SET_DRAWS)
        return _Truth(Contexts(BOX_LOW[None], BOX_HIGH[None], {}), outcomes[_in_box(features)])
    point = np.array([list(next(iter(design.specs.values())).context.values())], dtype=float)
    if design.variant == "contexts":
        point = worlds.market_features(worlds.Random([design.seed % 2**32, CONTEXT, number]), 1)
    if design.name == "portfolio":
        return _Truth(Contexts.at(point, {}), worlds.market_returns(random, point.repeat(TRUE_DRAWS, axis=0)))
    # As in the paper, the true demand is approximated by the draws nearest to the context.
    features, outcomes = worlds.newsvendor(random, TRUE_DRAWS)
    distance = np.abs(features - point)[:, 0]
    return _Truth(
        Contexts.at(point, {}), outcomes[distance.argsort()[: int(AlphaRule("log").mass(distance, 1).rows)]]
    )


def _sample(design: StudyDesign, size: int, number: int) -> Series:
    random = worlds.Random([design.seed % 2**32, SAMPLE, size, 0 if design.variant == "contexts" else number])
    draw = worlds.newsvendor if design.name == "newsvendor" else worlds.portfolio
    while True:
        features, outcomes = draw(random, size)
        if design.name != "portfolio-set" or _in_box(features).sum() >= 2:
            return Series((), np.arange(size), outcomes, tuple(features.T))


def _training(spec: Spec, sample: Series) -> TrainingSet:
    return TrainingSet(spec, tuple(Feature(name) for name in spec.features or []), sample)


def _one_run(design: StudyDesign, task: tuple[int, int]) -> list[Record]:
    size, number = task
    truth = _truth(design, number)
    sample = _sample(design, size, number)
    records = []
    context, weights = truth.context, np.full(len(truth.outcomes), 1 / len(truth.outcomes))
    for method, spec in design.specs.items():
        training, grid = _training(spec, sample), CandidateGrid.of(spec)
        tuned = needs_tuning(spec) and (design.variant == "tuned" or grid.settings[0].method.has_degree)
        if tuned:
            spec, _ = tune_by_bootstrap(
                training, context, training.metric.distances(context)[0], Runner(jobs=1)
            )
        [decided] = decide(
            training, context, [Setting.of(spec)], given_budget(spec) if tuned else grid.excesses
        )
        answers = decided.checked()
        costs = training.model.loss.expected(answers.x[0], truth.outcomes, weights)
        for x, excess, cost, bound in zip(
            answers.x[0], decided.excesses[0], costs, answers.certificates[0], strict=True
        ):
            figures = {"excess": excess, "cost": cost, "certificate": bound, "disappointment": cost - bound}
            figures |= {"decision": x[0]} if design.name == "newsvendor" else {}
            records.append(
                {"method": method, "size": size, "run": number} | {k: float(v) for k, v in figures.items()}
            )
    return records


def _optimum(design: StudyDesign, number: int) -> tuple[float, float]:
    """The least true cost, and the first decision at it."""
    outcomes = _truth(design, number).outcomes
    model = _training(next(iter(design.specs.values())), _sample(design, 100, 0)).model
    rows = Rows(outcomes, np.zeros(len(outcomes)), np.full(len(outcomes), 1 / len(outcomes)))
    answers = solve_many([Problem(model, rows)], np.zeros((1, 1))).checked()
    return float(answers.certificates[0, 0]), float(answers.x[0, 0, 0])


def _grouped(records: list[Record], *keys: str) -> list[list[Record]]:
    groups: dict[tuple[Any, ...], list[Record]] = {}
    for each in records:
        groups.setdefault(tuple(each[key] for key in keys), []).append(each)
    return list(groups.values())


def _oracle_choice(candidates: list[Record]) -> Record:
    """With hindsight: the lowest true cost among the budgets whose certificate holds."""
    return min(candidates, key=lambda each: (max(each["disappointment"], 0.0), each["cost"], each["excess"]))


def _summary(records: list[Record]) -> Record:
    values = {
        key: np.array([each[key] for each in records])
        for key in ("excess", "cost", "certificate", "disappointment")
    }
    low, high = np.quantile(values["cost"], [0.15, 0.85]).tolist()
    means = {key: float(each.mean()) for key, each in values.items()}
    means["excess"] = float(np.median(values["excess"]))
    spread = {"cost_15": low, "cost_85": high, "reliability": float((values["disappointment"] <= 0).mean())}
    return {"method": records[0]["method"], "size": records[0]["size"]} | means | spread

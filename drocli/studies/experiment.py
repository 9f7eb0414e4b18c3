"""Draw samples, decide by each method, and score the decisions against the true distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from drocli.data import Feature, Series
from drocli.learning import TrainingSet
from drocli.methods import (
    CandidateGrid,
    Setting,
    bootstrap_scores,
    choose,
    decide,
    given_budget,
    needs_tuning,
)
from drocli.model import AlphaRule, Contexts, Floats, Problem, Rows
from drocli.parallel import Runner, run_tasks
from drocli.results import FORMAT
from drocli.samples import worlds
from drocli.solvers import solve_many
from drocli.spec import Spec
from drocli.studies.design import BOX_HIGH, BOX_LOW, StudyDesign

TRUE_DRAWS = 10_000
SET_DRAWS = 50_000
TRUTH, SAMPLE, CONTEXT = range(3)
Record = dict[str, Any]


@dataclass(eq=False)
class _Scene:
    """A context, and a large sample of outcomes from the true distribution in it."""

    context: Contexts
    outcomes: Floats


def _in_box(features: Floats) -> Any:
    return ((features >= BOX_LOW) & (features <= BOX_HIGH)).all(axis=1)


def _scene(design: StudyDesign, number: int) -> _Scene:
    random = worlds.Random([design.seed % 2**32, TRUTH])
    if design.name == "portfolio-set":
        features, outcomes = worlds.portfolio(random, SET_DRAWS)
        return _Scene(Contexts(BOX_LOW[None], BOX_HIGH[None], {}), outcomes[_in_box(features)])
    point = np.array([list(next(iter(design.specs.values())).context.values())], dtype=float)
    if design.variant == "contexts":
        point = worlds.market_features(worlds.Random([design.seed % 2**32, CONTEXT, number]), 1)
    if design.name == "portfolio":
        return _Scene(Contexts.at(point, {}), worlds.market_returns(random, point.repeat(TRUE_DRAWS, axis=0)))
    # As in the paper, the true demand is approximated by the draws nearest to the context.
    features, outcomes = worlds.newsvendor(random, TRUE_DRAWS)
    distance = np.abs(features - point)[:, 0]
    return _Scene(
        Contexts.at(point, {}), outcomes[distance.argsort()[: int(AlphaRule("log").mass(distance, 1).rows)]]
    )


def _sample(design: StudyDesign, size: int, number: int) -> Series:
    random = worlds.Random([design.seed % 2**32, SAMPLE, size, 0 if design.variant == "contexts" else number])
    while True:
        features, outcomes = (worlds.newsvendor if design.name == "newsvendor" else worlds.portfolio)(
            random, size
        )
        if design.name != "portfolio-set" or _in_box(features).sum() >= 2:
            return Series((), np.arange(size), outcomes, tuple(features.T))


def _training(spec: Spec, sample: Series) -> TrainingSet:
    return TrainingSet(spec, tuple(Feature(name) for name in spec.features or []), sample)


def _one_run(design: StudyDesign, task: tuple[int, int]) -> list[Record]:
    size, number = task
    scene, sample, records = _scene(design, number), _sample(design, size, number), []
    context, weights = scene.context, np.full(len(scene.outcomes), 1 / len(scene.outcomes))
    for method, spec in design.specs.items():
        training, grid = _training(spec, sample), CandidateGrid.of(spec)
        tuned = needs_tuning(spec) and (design.variant == "tuned" or grid.settings[0].method.has_degree)
        if tuned:
            scores = bootstrap_scores(
                training, context, training.metric.distances(context)[0], grid, Runner(jobs=1)
            )
            spec, _ = choose(spec, grid, scores, "bootstrap")
        [decided] = decide(
            training, context, [Setting.of(spec)], given_budget(spec) if tuned else grid.excesses
        )
        answers = decided.checked()
        costs = training.model.loss.expected(answers.x[0], scene.outcomes, weights)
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
    outcomes = _scene(design, number).outcomes
    model = _training(next(iter(design.specs.values())), _sample(design, 100, 0)).model
    rows = Rows(outcomes, np.zeros(len(outcomes)), np.full(len(outcomes), 1 / len(outcomes)))
    answers = solve_many([Problem(model, rows)], np.zeros((1, 1))).checked()
    return float(answers.certificates[0, 0]), float(answers.x[0, 0, 0])


def run_study(design: StudyDesign, runner: Runner) -> dict[str, Any]:
    tasks = [(size, number) for size in design.sizes for number in range(design.runs)]
    records = [record for part in run_tasks(runner, "Studying", _one_run, design, tasks) for record in part]
    if design.variant in ("oracle", "contexts"):
        records = [_oracle_choice(each) for each in _grouped(records, "method", "size", "run")]
    scenes = range(design.runs if design.variant == "contexts" else 1)
    optimum, decision = np.mean(
        list(run_tasks(runner, "Finding the optimum", _optimum, design, scenes)), axis=0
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
    means = {key: float(each.mean()) for key, each in values.items()} | {
        "excess": float(np.median(values["excess"]))
    }
    spread = {"cost_15": low, "cost_85": high, "reliability": float((values["disappointment"] <= 0).mean())}
    return {"method": records[0]["method"], "size": records[0]["size"]} | means | spread

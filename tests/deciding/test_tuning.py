import numpy as np
import pytest
from support import case, failed_checks, mean_cvar, records

import drocli

MARKET, SPEC = case("core/portfolio.yaml")
GRID = [0, 0.01, 0.1, 0.5, 2, 9]


def tune(spec=SPEC, table=MARKET, jobs=1, **keys):
    return drocli.tune(table, spec | {"tune": {"resamples": 12, "excess": GRID} | keys}, jobs=jobs)


def test_the_bootstrap_is_the_papers():
    """Each resample is rebuilt as a table of its own, solved from scratch and scored by hand."""
    order = MARKET["y1"].argsort()
    table, count = {name: column[order] for name, column in MARKET.items()}, len(order)
    scales = {name: column.std() for name, column in table.items()}
    distance = sum(np.abs(table[name] - value) / scales[name] for name, value in SPEC["context"].items())
    scores = []
    for number in range(4):
        drawn = np.random.default_rng([0, number]).integers(count, size=count)
        left = np.setdiff1d(np.arange(count), drawn)
        near = left[distance[left].argsort()[: int(len(left) / np.log(len(left) + 1))]]
        resample = {name: column[drawn] for name, column in table.items()}
        result = drocli.solve(resample, SPEC, excess=0.1, overrides={"ambiguity.scale": scales})
        returns = sum(weight * table[name][near] for name, weight in result.decision.items())
        scores.append((mean_cvar(returns, np.full(len(near), 1 / len(near)), 0.5, 0.1), result.certificate))
    costs, bounds = np.array(scores).T
    candidate = tune(resamples=4).tuning.candidates[2]
    assert (candidate.cost, candidate.certificate) == pytest.approx((costs.mean(), bounds.mean()))
    assert candidate.reliability == (bounds >= costs).mean()


def test_cost_takes_the_best_reliable_candidate_and_tightest_the_smallest():
    by_cost, tightest = tune(), tune(select="tightest")
    reliable = [each for each in by_cost.tuning.candidates if each.reliability >= 0.85]
    assert by_cost.tuning.expected_cost == pytest.approx(min(each.cost for each in reliable))
    assert tightest.budget.excess == reliable[0].excess
    assert by_cost.certificate == drocli.solve(MARKET, SPEC, excess=by_cost.budget.excess).certificate


def test_the_seed_alone_decides_the_result():
    reversed_rows = {name: column[::-1] for name, column in MARKET.items()}
    assert tune(jobs=2).tuning == tune(jobs=3).tuning == tune(table=reversed_rows).tuning == tune().tuning
    assert tune(seed=1).tuning != tune().tuning


def test_a_system_that_cannot_fork_gives_the_same(monkeypatch):
    monkeypatch.setattr("drocli.parallel._can_fork", lambda: False)
    assert tune(jobs=2).tuning == tune().tuning


def test_alpha_is_tuned_jointly():
    result = tune(alpha=["sqrt", "log", {"power": 0.9}])
    assert len(result.tuning.candidates) == 3 * len(GRID)
    assert result.spec["ambiguity"]["alpha"] == result.tuning.choice.alpha


@pytest.mark.parametrize(
    "name",
    [
        "core/portfolio-box-empirical.yaml",
        "core/newsvendor-category.yaml",
        "geometry/newsvendor-p2.yaml",
        "geometry/portfolio-ball.yaml",
        "geometry/newsvendor-outcome-event.yaml",
        "business/custom-offer.yaml",
        *(
            f"rules/{each}.yaml"
            for each in ("knn-dro", "knn-robust", "saa-dro", "alpha-safe", "alpha-kernel-box")
        ),
    ],
)
def test_a_tuned_result_verifies(name):
    table, spec = case(name)
    result = tune(spec, table, resamples=5)
    assert (np.diff([each.certificate for each in result.tuning.candidates]) >= -1e-6).all()
    assert not failed_checks(table, result.to_dict())


def test_solve_tunes_without_a_budget_and_says_so(cli):
    outcome = cli("solve newsvendor.csv --context 0.44 --format json")
    assert "was tuned" in outcome.err
    assert len(outcome.json["tuning"]["candidates"]) == 37


def test_no_reliable_candidate_exits_with_5(cli):
    outcome = cli("tune portfolio.csv --spec portfolio.yaml --set tune.excess=[0,0.01] --format json", 5)
    tuning = outcome.json["tuning"]
    assert not tuning["reliable"] and tuning["reliability"] == tuning["candidates"][1]["reliability"]
    assert "no candidate is reliable" in outcome.err and "the grid's largest" in outcome.err


def test_the_table_marks_the_choice_and_csv_lists_the_candidates(cli):
    line = "tune newsvendor.csv --spec newsvendor.yaml --set tune.excess=[0,0.1,1]"
    outcome = cli(line)
    assert outcome.out.count("<- chosen") == 1 and "Expected cost" in outcome.out and outcome.err == ""
    assert [each["excess"] for each in records(cli(f"{line} --format csv").out)] == ["0.0", "0.1", "1.0"]


def test_one_row_is_too_few():
    with pytest.raises(drocli.InputError, match="too few rows"):
        drocli.tune({"y": [1]})

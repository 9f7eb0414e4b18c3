"""Specs and results as each format's release saved them. Never edit or regenerate these."""

import json
from pathlib import Path

import pytest

SPECS = sorted(Path(__file__).parent.glob("saved/*/*.yaml"))
# Solving these again need not give the same answer, so they are only verified.
EARLIER = Path(__file__).parent / "saved" / "format-1" / "earlier-rules"
PLANS = EARLIER.with_name("plans")


def fields(record, prefix=""):
    if isinstance(record, list):
        return {path for each in record for path in fields(each, prefix)}
    if not isinstance(record, dict):
        return {prefix}
    return {path for key, value in record.items() for path in fields(value, f"{prefix}.{key}")}


@pytest.mark.parametrize("spec", SPECS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_they_open_whole_and_mean_the_same(cli, spec):
    data, result = spec.with_name(spec.stem.partition("-")[0] + ".csv"), spec.with_suffix(".json")
    saved = json.loads(result.read_text())
    cli(f"verify {data} {result}")
    fresh = cli(f"solve {data} --spec {spec} --format json").json
    assert fields(saved) <= fields(fresh)
    for each in (fresh, cli(f"solve {data} --spec {result} --format json").json):
        assert each["certificate"] == pytest.approx(saved["certificate"])


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("monday-auto", "borrow from categories"),
        ("monday-knn", "borrow from categories"),
        ("gaps-lags", "another date than the one asked for"),
        ("prices-backwards", "against their dates"),
        ("prices-holdings", ""),
        ("gaps-learned", ""),
        ("gaps-forest", ""),
    ],
)
def test_results_made_by_earlier_rules_verify_and_say_so(cli, name, warning):
    outcome = cli(f"verify {EARLIER / name.partition('-')[0]}.csv {EARLIER / name}.json")
    assert "The result holds" in outcome.out and warning in outcome.err


@pytest.mark.parametrize("name", ["auto", "items", "column"])
def test_forecasts_saved_without_quantiles_verify_and_keep_their_fields(cli, name):
    data, result = (
        EARLIER.with_name("second-release") / each for each in ("sales.csv", f"sales-{name}.json")
    )
    assert "The result holds" in cli(f"verify {data} {result}").out
    fresh = cli(f"solve {data} --spec {result} --format json").json
    assert fields(json.loads(result.read_text())) <= fields(fresh)


@pytest.mark.parametrize("name", ["gaps-learned", "gaps-learned-robust", "gaps-forest"])
def test_a_forest_that_no_longer_grows_alike_leaves_the_bound_unchecked(cli, folder, monkeypatch, name):
    monkeypatch.setattr("drocli.learning.forest.TREES", 3)
    outcome = cli(f"verify {EARLIER}/gaps.csv {EARLIER / name}.json")
    assert "as far as it was checked" in outcome.out and "a new forest does not match" in outcome.err
    assert "upper bound" not in outcome.out
    saved = json.loads((EARLIER / f"{name}.json").read_text())
    (folder / "edited.json").write_text(json.dumps(saved | {"certificate": 0.9 * saved["certificate"]}))
    assert "FAILED  the worst case costs" in cli(f"verify {EARLIER}/gaps.csv edited.json", 1).out


@pytest.mark.parametrize(
    "plan", sorted(PLANS.glob("*/*.json")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_plans_verify_as_far_as_their_evidence_goes(cli, folder, plan):
    saved = json.loads(plan.read_text())
    verdict = cli(f"verify {PLANS}/sales.csv {plan} --format json").json
    unchecked = {each["field"] for each in verdict["unchecked"]}
    assert ("rows.certificate" in unchecked) == (plan.parent.name == "without-evidence")
    saved["rows"][0]["certificate"] = saved["rows"][0]["expected_cost"] / 2
    (folder / "edited.json").write_text(json.dumps(saved))
    assert "The result is wrong" in cli(f"verify {PLANS}/sales.csv edited.json", 1).out

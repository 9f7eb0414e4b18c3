"""What must hold on any instance, and the closed forms that some have."""

import numpy as np
import pytest
from instances import random_case
from support import case

import drocli

NAMES = ["core/newsvendor-category.yaml", "core/portfolio.yaml", "geometry/portfolio-p2.yaml"]
DEMAND = np.random.default_rng(0).gamma(4, 10, 57)


def solvable_case(seed):
    table, spec = random_case(seed, linear=True)
    spec["method"] = "drotrimm"
    spec["problem"].pop("constraints", None)
    spec.pop("region", None)
    return table, spec


def certificate(table, spec, **ambiguity):
    return drocli.solve(table, spec | {"ambiguity": spec["ambiguity"] | ambiguity}).certificate


def never_falls(values):
    return (np.diff(values) >= -1e-7 * np.abs(values).max()).all()


@pytest.mark.parametrize("seed", range(15))
def test_the_certificate_rises_with_the_budget(seed):
    table, spec = solvable_case(seed)
    assert never_falls(
        [certificate(table, spec, budget={"excess": each}) for each in (0, 1e-4, 0.02, 0.5, 4)]
    )


@pytest.mark.parametrize("seed", range(15))
def test_the_certificate_falls_as_alpha_rises_at_a_fixed_total(seed):
    table, spec = solvable_case(seed)
    total = drocli.solve(table, spec, overrides={"ambiguity.alpha": 1}, excess=0.1).budget.total
    assert never_falls(
        [certificate(table, spec, alpha=a, budget={"total": total}) for a in (1, 0.7, 0.31, 0)]
    )


@pytest.mark.parametrize("seed", range(25))
def test_row_order_changes_nothing(seed):
    table, spec = solvable_case(seed)
    order = np.random.default_rng(seed).permutation(len(table["a"]))
    first, second = (
        drocli.solve(t, spec) for t in (table, {n: np.array(c)[order] for n, c in table.items()})
    )
    assert (second.certificate, second.decision) == (first.certificate, first.decision)


@pytest.mark.parametrize("factor", [1e-6, 1e5])
@pytest.mark.parametrize("name", [*NAMES, "business/items.yaml", "geometry/portfolio-norm-inf.yaml"])
def test_the_certificate_scales_with_the_outcomes(name, factor):
    table, spec = case(name)
    scaled = table | {each: table[each] * factor for each in spec["problem"]["outcomes"]}
    assert certificate(scaled, spec) == pytest.approx(factor * certificate(table, spec), rel=1e-6)


def test_the_unit_of_a_feature_changes_nothing():
    table, spec = case("core/newsvendor-category.yaml")
    hot = spec | {"context": spec["context"] | {"temperature": spec["context"]["temperature"] * 1.8 + 32}}
    fahrenheit = table | {"temperature": table["temperature"] * 1.8 + 32}
    assert certificate(fahrenheit, hot) == pytest.approx(certificate(table, spec), rel=1e-9)


def test_a_constant_column_carries_no_distance():
    table, spec = case("core/portfolio.yaml")
    wider = spec | {"context": spec["context"] | {"still": 9}}
    assert certificate(table | {"still": np.full(len(table["z1"]), 0.1)}, wider) == certificate(table, spec)


@pytest.mark.parametrize("items", [1, 2])
@pytest.mark.parametrize(("scale", "worst"), [("none", 10 * 0.1), ("standard", 0.0)])
def test_items_that_never_sold_are_not_ordered(items, scale, worst):
    table = {f"y{j + 1}": np.zeros(24) for j in range(items)}
    spec = {"problem": {"type": "newsvendor"}, "ambiguity": {"scale": scale}}
    result = drocli.solve(table, spec, excess=0.1)
    assert set(result.decision.values()) == {0} and result.certificate == pytest.approx(worst)


def test_an_item_that_never_sold_may_have_a_support_and_cones():
    ambiguity = {"p": 2, "norm": 2, "support": {"y": {"min": -2, "max": 40}}}
    spec = {"problem": {"integer": True}, "ambiguity": ambiguity, "context": {"z": 3.3}}
    result = drocli.solve({"z": np.arange(24.0), "y": np.zeros(24)}, spec, excess=0.1)
    assert result.decision == {"y": 0} and result.certificate == pytest.approx(0, abs=1e-7)


def sample_average(order):
    return np.maximum(order - DEMAND, 10 * (DEMAND - order)).mean()


@pytest.mark.parametrize("radius", [0, 0.3, 7])
def test_a_wasserstein_newsvendor_has_its_closed_forms(radius):
    spec, quantile = {"ambiguity": {"scale": "none"}}, min(DEMAND, key=sample_average)
    linear = drocli.solve({"y": DEMAND}, spec, excess=radius)
    assert linear.decision["y"] == pytest.approx(quantile)
    assert linear.certificate == pytest.approx(sample_average(quantile) + 10 * radius)
    squared = drocli.solve({"y": DEMAND}, spec, excess=radius**2, overrides={"ambiguity.p": 2})
    assert squared.decision["y"] == pytest.approx(quantile + radius * 9 / (2 * 10**0.5), rel=1e-4)
    assert squared.certificate == pytest.approx(sample_average(quantile) + radius * 10**0.5, rel=1e-6)


def test_at_a_large_budget_weights_follow_the_inverse_deviations():
    table, spec = case("core/portfolio.yaml")
    inverse = np.array([1 / table[name].std() for name in spec["problem"]["outcomes"]])
    weights = list(drocli.solve(table, spec, excess=50).decision.values())
    assert weights == pytest.approx(inverse / inverse.sum())


def test_the_minimum_itself_is_a_budget():
    table, spec = case("core/portfolio.yaml")
    at_minimum = drocli.solve(table, spec, excess=0)
    typed = float(f"{at_minimum.budget.minimum:.10g}")
    assert certificate(table, spec, budget={"total": typed}) == pytest.approx(at_minimum.certificate)


def test_rows_times_alpha_is_whole_despite_rounding():
    assert 100 * 0.29 < 29
    assert drocli.solve({"y": np.arange(100)}, {"ambiguity": {"alpha": 0.29}}, excess=0).mass == 29


def test_a_spec_is_not_taken_for_the_last_one_that_lists_the_same_decisions():
    bounds = {"a": {"min": 1, "max": 2}, "b": {"min": 3, "max": 4}}
    for names in ("ab", "ba", "ab"):
        problem = {"decisions": {name: bounds[name] for name in names}, "loss": "a - b + max(y, 0)"}
        decision = drocli.solve({"y": DEMAND}, {"problem": problem}, excess=0).decision
        assert list(decision.items()) == [(name, {"a": 1, "b": 4}[name]) for name in names]

"""Constraints, costs and custom losses."""

import itertools

import numpy as np
import pytest
from support import case, failed_checks

import drocli

CAFE, CAFE_SPEC = case("core/newsvendor-category.yaml")
MARKET, MARKET_SPEC = case("core/portfolio.yaml")


def cafe(**problem):
    result = drocli.solve(CAFE, CAFE_SPEC | {"problem": {"outcomes": ["bread"]} | problem})
    assert not failed_checks(CAFE, result.to_dict())
    return result


def market(**problem):
    return drocli.solve(MARKET, MARKET_SPEC | {"problem": MARKET_SPEC["problem"] | problem})


def test_three_ways_to_state_the_same_costs():
    plain = cafe(holding=0.5, backorder=2).certificate
    assert cafe(price=3, cost=1, salvage=0.5).certificate == pytest.approx(plain)
    assert cafe(holding=0.5, service_level=0.8).certificate == pytest.approx(plain)


def test_whole_units_get_the_best_whole_decision_and_its_own_certificate():
    names = ["bread", "rolls"]
    result = cafe(outcomes=names, type="newsvendor", integer=True, constraints=["bread + 2*rolls <= 180.5"])
    orders = [dict(zip(names, (180 - 2 * rolls, rolls), strict=True)) for rolls in range(25, 55)]
    fixed = [cafe(outcomes=names, type="newsvendor", min=each, max=each).certificate for each in orders]
    assert result.decision == orders[np.argmin(fixed)]
    assert result.certificate == pytest.approx(min(fixed))


def test_max_holdings_matches_trying_every_pair():
    names = MARKET_SPEC["problem"]["outcomes"]
    closed = [dict.fromkeys(each, 0) for each in itertools.combinations(names, 4)]
    assert market(max_holdings=2).certificate == pytest.approx(min(market(max=c).certificate for c in closed))


def test_min_position_leaves_no_small_weight():
    assert all(each == 0 or each >= 0.25 - 1e-9 for each in market(min_position=0.25).decision.values())


def test_assets_match_by_name():
    keys = {"previous": {"y6": 0.7, "Y2": 0.3}, "trading_cost": 5, "max_turnover": 0.6}
    first, second = market(**keys), market(outcomes=["y6", "y5", "y4", "y3", "y2", "y1"], **keys)
    assert second.certificate == pytest.approx(first.certificate)
    assert second.decision == pytest.approx(first.decision, abs=1e-8)
    assert first.decision["y6"] + first.decision["y2"] >= 0.7 - 1e-9


def test_a_hundred_items_with_a_shared_limit():
    random = np.random.default_rng(0)
    table = {f"item {j}": random.poisson(20 + j, 200) for j in range(100)} | {"z": random.normal(size=200)}
    names = list(table)[:100]
    limit = " + ".join(f"`{name}`" for name in names) + " <= 7000"
    problem = {"type": "newsvendor", "outcomes": names, "constraints": [limit]}
    result = drocli.solve(table, {"problem": problem}, context={"z": 0}, excess=0.05)
    assert sum(result.decision.values()) == pytest.approx(7000)
    assert not failed_checks(table, result.to_dict())


@pytest.mark.parametrize(
    "loss",
    [
        "max(x - bread, 4*(bread - x))",
        "max(x - bread, 0) + 4*max(0, bread - x)",
        "2.5*abs(bread - x) + 1.5*(bread - x)",
        "x + 4*bread - 5*min(x, bread)",
    ],
)
def test_a_custom_loss_can_spell_a_newsvendor(loss):
    result = cafe(decisions={"x": {"min": 0}}, loss=loss)
    assert result.certificate == pytest.approx(cafe(holding=1, backorder=4).certificate)


@pytest.mark.parametrize(
    ("loss", "term"),
    [
        ("abs(x - bread) + x*x", "x*x"),
        ("x + min(x, bread)", "min(x, bread)"),
        ("x - abs(x - bread)", "abs(x - bread)"),
        ("(x - bread)**2", "(x - bread)**2"),
        ("x / bread", "x/bread"),
        ("x*max(bread, 0)", "x*max(bread, 0)"),
        ("exp(bread) + x", "exp(bread)"),
    ],
)
def test_any_other_loss_is_refused_at_its_term(loss, term):
    with pytest.raises(drocli.InputError) as caught:
        cafe(decisions={"x": {"min": 0}}, loss=loss)
    assert f"the term '{term}'" in str(caught.value)


def test_the_smallest_conflict_is_named_in_the_users_words():
    rules = ["cake <= 90", "bread + rolls <= 100", "rolls + cake >= 1", "bread >= 70", "rolls>=40"]
    with pytest.raises(drocli.InfeasibleError) as caught:
        cafe(outcomes=["bread", "rolls", "cake"], type="newsvendor", constraints=rules)
    assert [rule for rule in rules if rule in str(caught.value)] == [rules[1], *rules[3:]]


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"max": 0.1}, ["max: 0.1", "the weights sum to 1"]),
        ({"max": 0.3, "max_holdings": 2}, ["max: 0.3", "max_holdings: 2"]),
        (
            {"previous": {"y1": 1}, "max_turnover": 0.1, "max": {"y1": 0.5}},
            ["max_turnover: 0.1", "max of y1"],
        ),
    ],
)
def test_conflicts_among_keys_name_the_keys(keys, named):
    with pytest.raises(drocli.InfeasibleError) as caught:
        market(**keys)
    assert all(each in str(caught.value) for each in named)


def test_whole_units_can_be_what_conflicts():
    with pytest.raises(drocli.InfeasibleError, match="integer: true"):
        cafe(integer=True, constraints=["2*bread = 7"])


def test_a_loss_with_no_floor_is_unbounded():
    with pytest.raises(drocli.UnboundedError, match="a min and a max"):
        cafe(decisions={"x": {}}, loss="max(bread - 2*x, -x)")


def test_what_cannot_be_exact_is_refused():
    table = {f"y{j}": np.arange(5.0) + j for j in range(12)}
    with pytest.raises(drocli.InputError, match="an exact answer would need"):
        drocli.solve(table, {"problem": {"type": "newsvendor"}, "ambiguity": {"p": 2}}, excess=0.1)

"""Other people's data, read in place. These skip where it is absent."""

import pytest
from support import PUBLIC_DATA, ROOT

import drocli

pytestmark = pytest.mark.skipif(not PUBLIC_DATA.is_dir(), reason="the public data is not here")


def test_the_learned_metric_keeps_up_with_a_quantile_forest_on_the_bakery():
    scores = drocli.backtest(PUBLIC_DATA / "bakery.csv", ROOT / "configs/bakery.yaml", refit="never").methods
    assert scores["drotrimm"].saving >= 0.95 * scores["forest"].saving
    assert scores["drotrimm"].certificate >= scores["drotrimm"].cost


def test_a_starter_spec_takes_the_restaurant_to_a_checked_order(cli):
    data = PUBLIC_DATA / "yaz.csv"
    cli(f"init {data} --outcome steak -o yaz.yaml")
    cli(f"solve {data} --spec yaz.yaml --context weekday=FRI,temperature=18 -o result.json")
    assert "The result holds" in cli(f"verify {data} result.json").out


def test_a_wasserstein_ball_has_the_objective_that_skfolio_finds():
    """`benchmarks/quality.py` computes the reference afresh."""
    spec = drocli.solve(PUBLIC_DATA / "sp500_prices.csv", ROOT / "configs/sp500.yaml", excess=0).spec
    support = {name: {"min": -1} for name in spec["problem"]["outcomes"]}
    spec |= {"features": [], "ambiguity": {"alpha": 1, "scale": "none", "support": support}}
    where = {"data.where": "Date >= 2021-01-04"}
    result = drocli.solve(PUBLIC_DATA / "sp500_prices.csv", spec, excess=0.002, overrides=where)
    assert (result.rows, result.certificate) == (500, pytest.approx(0.021261645, rel=1e-5))

"""Wide inputs cost memory in proportion to their size, or are refused at once."""

import tracemalloc

import numpy as np
import pytest

import drocli
from drocli.learning import forest


def coded_rows(count, categories):
    random = np.random.default_rng(0)
    codes = random.permutation(np.arange(count) % categories)
    points = np.column_stack([codes, random.normal(size=count)])
    return points, random.poisson(20 + 5 * (codes % 3))[:, None].astype(float)


def test_many_categories_grow_the_same_forest_as_a_dense_matrix(monkeypatch):
    monkeypatch.setattr(forest, "TREES", 10)
    points, outcomes = coded_rows(3_000, 120)
    asked = np.vstack([points[:5], [[500, 0.0]]])
    sparse = forest.Forest(points, [0], outcomes, 0)
    found = sparse.distances(asked, np.ones(1))
    monkeypatch.setattr(forest, "MAX_DENSE_CATEGORIES", 1_000)
    assert (found == forest.Forest(points, [0], outcomes, 0).distances(asked, np.ones(1))).all()
    assert sparse.importance[0] > 0.5


def test_a_forest_on_ten_thousand_categories_is_small(monkeypatch):
    monkeypatch.setattr(forest, "TREES", 2)
    points, outcomes = coded_rows(10_000, 10_000)
    # Import the libraries first, so that they are not counted.
    forest.Forest(points[:20], [0], outcomes[:20], 0).distances(points[:1], np.ones(1))
    tracemalloc.start()
    try:
        forest.Forest(points, [0], outcomes, 0).distances(points[:1], np.ones(1))
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_polynomial_on_too_many_categories_is_refused():
    table = {"code": [f"k{row}" for row in range(5_000)], "y": np.arange(5_000.0)}
    spec = {"problem": {"outcomes": ["y"]}, "context": {"code": "k1"}, "method": "polynomial"}
    with pytest.raises(drocli.InputError, match="5,000 categories in 5,000 rows"):
        drocli.solve(table, spec)


def test_a_portfolio_of_too_many_assets_is_refused():
    table = {f"y{asset}": [0.01, -0.01] for asset in range(3_200)}
    with pytest.raises(drocli.InputError, match="3,200 outcomes.*limit of 20,000,000"):
        drocli.solve(table, {"problem": {"type": "portfolio", "outcomes": list(table)}}, excess=0.1)

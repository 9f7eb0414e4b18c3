import numpy as np
import pytest
from support import failed_checks

import drocli

RANDOM = np.random.default_rng(0)
TABLE = {f"noise{j}": RANDOM.normal(size=400) for j in range(7)} | {"signal": RANDOM.normal(size=400)}
SPEC = {"problem": {"type": "newsvendor", "outcomes": "y"}, "features": list(TABLE)}
TABLE |= {"y": 100 + 20 * TABLE["signal"] + RANDOM.normal(0, 3, 400), "other": 50 - 9 * TABLE["signal"]}
LEARNED = SPEC | {"ambiguity": {"metric": "learned"}}
TODAY = dict.fromkeys(SPEC["features"], 0) | {"signal": 1}


@pytest.mark.parametrize("outcomes", [["y"], ["y", "other"]])
def test_it_finds_the_feature_that_matters(outcomes):
    result = drocli.solve(
        TABLE, LEARNED, context=TODAY, excess=0.01, overrides={"problem.outcomes": outcomes}
    )
    assert next(iter(result.importance)) == "signal" and sum(result.importance.values()) == pytest.approx(1)
    assert 120 < result.decision["y"] < 135
    assert not failed_checks(TABLE, result.to_dict())


def test_it_beats_the_plain_metric_among_weak_features():
    plain, learned = (
        drocli.backtest(TABLE, spec, refit="never", methods=["drotrimm"], excess=0.003).methods["drotrimm"]
        for spec in (SPEC, LEARNED)
    )
    assert learned.cost < 0.6 * plain.cost


def test_it_is_tuned_on_rows_that_the_forest_has_not_seen():
    result = drocli.tune(TABLE, LEARNED, context=TODAY)
    assert result.tuning.scheme == "holdout" and result.tuning.reliable
    assert not failed_checks(TABLE, result.to_dict())


def test_units_and_row_order_change_nothing():
    other = {name: column[::-1] * (1000 if name in ("y", "noise0") else 1) for name, column in TABLE.items()}
    first, second = (drocli.solve(each, LEARNED, context=TODAY, excess=0.01) for each in (TABLE, other))
    assert second.certificate == pytest.approx(1000 * first.certificate)


def test_an_interval_is_refused():
    with pytest.raises(drocli.InputError, match="needs a single value"):
        drocli.solve(TABLE, LEARNED, context=TODAY | {"signal": "0..1"}, excess=0.01)

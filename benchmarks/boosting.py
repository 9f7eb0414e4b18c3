"""The baseline for forecasts: pandas lag features and a LightGBM quantile model.

As a script, `boosting.py FILE` fits the table once and orders for the next day, as `plan` does.
"""

import sys

import lightgbm
import numpy as np
import pandas as pd

ROUNDS = 300
# By the days in a period: the lags, the windows of the means, and the periods in a cycle.
HISTORY = {
    1: ((1, 2, 3, 7, 14), (7, 28, 91, 364), 7),
    7: ((1, 2, 3, 4, 51, 52, 53), (4, 13, 26, 52), 52),
    30: ((1, 2, 3, 12, 13, 24), (3, 6, 12, 24), 12),
}


def features(table, groups, known=(), horizon=1):
    """`table` is in order of series and date. Returns the lags, the other columns, and each row's level."""
    series = table.groupby(groups, sort=False).ngroup()
    days = table["date"].diff().median().days
    steps, windows, cycle = HISTORY[min(HISTORY, key=lambda each: abs(each - days))]
    demand = table["demand"].groupby(series)
    by_series = demand.shift(horizon).groupby(series)

    def flat(windows):
        return windows.reset_index(level=0, drop=True)

    lags = {f"lag {k}": demand.shift(k + (horizon - 1) * (k < 12)) for k in steps}
    lags |= {f"mean {k}": flat(by_series.rolling(k, min_periods=1).mean()) for k in windows}
    phase = table["demand"].groupby([series, series.groupby(series).cumcount() % cycle]).ngroup()
    same = table["demand"].groupby(phase).shift(-(-horizon // cycle)).groupby(phase)
    lags |= {f"same {k}": flat(same.rolling(k, min_periods=1).mean()) for k in (4, 13)}
    # The same period of the last cycle, times the growth since then.
    growth = [
        lags[f"mean {k}"] / lags[f"mean {k}"].groupby(series).shift(cycle).replace(0, np.nan)
        for k in windows[:2]
    ]
    lags |= {"grown lately": lags[f"lag {cycle}"] * growth[0], "grown": lags[f"lag {cycle}"] * growth[1]}
    lags["deviation"] = flat(by_series.rolling(windows[1], min_periods=2).std())
    usual = demand.mean().quantile(0.25)
    level = lags[f"mean {windows[1]}"] + 0.1 * flat(by_series.expanding().mean()) + 0.02 * usual
    level = level.fillna(usual).loc[table.index]
    dates = table["date"].dt
    others = table[list(known)].assign(weekday=dates.day_of_week, month=dates.month, day=dates.day_of_year)
    others = others.assign(level=np.log(level), **{name: table[name].astype("category") for name in groups})
    return pd.DataFrame(lags).loc[table.index], others, level


def fitted(columns, target, weights=None, **settings):
    usual = {"objective": "quantile", "alpha": 0.9, "learning_rate": 0.05, "verbose": -1}
    return lightgbm.train(usual | settings, lightgbm.Dataset(columns, target, weight=weights), ROUNDS)


def orders(table, groups, known, train):
    """The 90% quantiles of the other rows, from each of four models.

    They fit raw demand, or demand over its level, or over its level in the same period of earlier cycles.
    """
    lags, others, level = features(table, groups, known)
    seasonal = (lags["grown"].fillna(level).clip(0.2 * level, 5 * level) + 0.25 * level) / 1.25
    small = {"num_leaves": 15, "min_data_in_leaf": 40, "feature_fraction": 0.7}
    for scale, settings in ((level * 0 + 1, {}), (level * 0 + 1, small), (level, small), (seasonal, small)):
        columns = pd.concat([lags.div(scale, axis=0), others.drop(columns=groups * bool(settings))], axis=1)
        target, weights = (table["demand"] / scale)[train], np.sqrt(scale[train])
        yield (
            fitted(columns[train], target, weights, **settings).predict(columns[~train]) * scale[~train]
        ).clip(0)


def next_orders(path):
    table = pd.read_csv(path, parse_dates=["date"])
    groups = [name for name in table if name not in ("date", "demand")]
    tomorrow = table[groups].drop_duplicates().assign(date=table["date"].max() + pd.Timedelta(days=1))
    table = pd.concat([table, tomorrow]).sort_values([*groups, "date"], ignore_index=True)
    columns, train = pd.concat(features(table, groups)[:2], axis=1), table["demand"].notna()
    return fitted(columns[train], table["demand"][train]).predict(columns[~train])


if __name__ == "__main__":
    print(next_orders(sys.argv[1]))

"""The baseline for forecasts: pandas lag features and a LightGBM quantile model.

As a script, `boosting.py FILE` fits the table once and orders for the next day, as `plan` does.
"""

import sys

import lightgbm
import numpy as np
import pandas as pd

ROUNDS = 300


def features(table, groups, known=(), horizon=1, cycle=7):
    """`table` is in order of series and date. Returns the lags, the other columns, and each row's level."""
    series = table.groupby(groups, sort=False).ngroup()
    past = table["demand"].groupby(series).shift(horizon)
    by_series = past.groupby(series)

    def flat(windows):
        return windows.reset_index(level=0, drop=True)

    lags = {f"lag {k}": by_series.shift(k - 1) for k in (1, 2, 3, cycle, 2 * cycle)}
    lags |= {f"mean {k}": flat(by_series.rolling(k * cycle, min_periods=1).mean()) for k in (1, 4, 13, 52)}
    phase = table["demand"].groupby([series, series.groupby(series).cumcount() % cycle]).ngroup()
    same = table["demand"].groupby(phase).shift(-(-horizon // cycle)).groupby(phase)
    lags |= {f"same {k}": flat(same.rolling(k, min_periods=1).mean()) for k in (4, 13)}
    lags["deviation"] = flat(by_series.rolling(4 * cycle, min_periods=2).std())
    overall = table["demand"].mean()
    level = (lags["mean 4"] + 0.1 * flat(by_series.expanding().mean()) + 0.02 * overall).fillna(overall)
    dates = table["date"].dt
    others = table[list(known)].assign(weekday=dates.day_of_week, month=dates.month, day=dates.day_of_year)
    others = others.assign(level=np.log(level), **{name: table[name].astype("category") for name in groups})
    return pd.DataFrame(lags).loc[table.index], others, level.loc[table.index]


def fitted(columns, target, weights=None):
    settings = {"objective": "quantile", "alpha": 0.9, "learning_rate": 0.05, "verbose": -1}
    return lightgbm.train(settings, lightgbm.Dataset(columns, target, weight=weights), ROUNDS)


def orders(table, groups, known, train):
    """The 90% quantiles of the other rows, from a model of raw demand and from one scaled by the level."""
    lags, others, level = features(table, groups, known)
    for scale in (level * 0 + 1, level):
        columns = pd.concat([lags.div(scale, axis=0), others], axis=1)
        model = fitted(columns[train], (table["demand"] / scale)[train], scale[train])
        yield (model.predict(columns[~train]) * scale[~train]).clip(lower=0)


def next_orders(path):
    table = pd.read_csv(path, parse_dates=["date"])
    groups = [name for name in table if name not in ("date", "demand")]
    tomorrow = table[groups].drop_duplicates().assign(date=table["date"].max() + pd.Timedelta(days=1))
    table = pd.concat([table, tomorrow]).sort_values([*groups, "date"], ignore_index=True)
    columns, train = pd.concat(features(table, groups)[:2], axis=1), table["demand"].notna()
    return fitted(columns[train], table["demand"][train]).predict(columns[~train])


if __name__ == "__main__":
    print(next_orders(sys.argv[1]))

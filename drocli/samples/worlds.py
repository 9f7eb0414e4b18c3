"""Synthetic data: the two problems of Esteban-Pérez and Morales, and the tables of the other examples.

The portfolio's constants are those that the paper's authors publish with their code.
"""

import numpy as np

from drocli.model import Floats, Ints

# RandomState's streams never change between NumPy releases, so neither do samples and studies.
Random = np.random.RandomState
Rows = list[tuple[object, ...]]

MEAN_RETURNS = np.array([86.8625, 71.6059, 75.3759, 97.6258, 52.7854, 84.8973])
COVARIANCE_ROOT = np.array(
    [
        [136.687, 8.79766, 16.1504, 18.4944, 3.41394, 24.8156],
        [8.79766, 142.279, 15.0637, 15.6961, 16.5922, 18.7292],
        [16.1504, 15.0637, 122.613, 26.344, 14.8795, 17.1574],
        [18.4944, 15.6961, 26.344, 139.148, 13.9914, 6.36536],
        [3.41394, 16.5922, 14.8795, 13.9914, 151.732, 24.7703],
        [24.8156, 18.7292, 17.1574, 6.36536, 24.7703, 144.672],
    ]
)
FEATURE_MEANS = np.array([1000, 0.02, np.exp(0.5)])
FEATURE_DEVIATIONS = np.array([50, 0.01, np.sqrt(np.e * (np.e - 1))])


def newsvendor(random: Random, count: int) -> tuple[Floats, Floats]:
    """An equal mixture of two normal distributions of a feature and a demand."""
    first = random.random_sample((count, 1)) < 0.5
    means, variances = np.where(first, [0.6, 0.75], [0.5, -0.75]), np.where(first, [0.5, 0.01], [0.0001, 0.1])
    draws = means + np.sqrt(variances) * random.standard_normal((count, 2))
    return draws[:, :1], draws[:, 1:]


def market_features(random: Random, count: int) -> Floats:
    normal = random.standard_normal((count, 3))
    return np.column_stack([FEATURE_MEANS[:2] + FEATURE_DEVIATIONS[:2] * normal[:, :2], np.exp(normal[:, 2])])


def market_returns(random: Random, features: Floats) -> Floats:
    z1, z2, z3 = features.T[:, :, None]
    means = MEAN_RETURNS + 0.1 * (z1 - 1000) + 1000 * z2 * np.array([4, 1, 1, 1, 1, 1]) + 10 * np.log(z3 + 1)
    return means + random.standard_normal((len(features), 6)) @ COVARIANCE_ROOT


def portfolio(random: Random, count: int) -> tuple[Floats, Floats]:
    features = market_features(random, count)
    return features, market_returns(random, features)


def _temperature(random: Random, day: Ints) -> Floats:
    return 11 - 9 * np.cos(2 * np.pi * (day - 15) / 365) + 3 * random.standard_normal(len(day))


def shop(random: Random, days: int) -> dict[str, list[object]]:
    """Daily sales that rise towards the weekend, fall with rain, and follow the temperature."""
    day = np.arange(days)
    weekday = day % 7
    temperature = _temperature(random, day)
    rain = random.exponential(4, days) * (random.random_sample(days) < 0.4)
    traffic = np.array([0.8, 0.75, 0.8, 0.9, 1.25, 1.6, 0.9])[weekday] * np.exp(
        -0.02 * rain + 0.06 * random.standard_normal(days)
    )
    warmth = (temperature - 11) / 10
    return {
        "date": (np.datetime64("2024-01-01") + day).astype(str).tolist(),
        "weekday": np.array(["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"])[weekday].tolist(),
        "temperature": (temperature.round(1) + 0.0).tolist(),
        "rain": rain.round(1).tolist(),
        "bread": random.poisson(80 * traffic * np.exp(-0.08 * warmth)).tolist(),
        "rolls": random.poisson(140 * traffic * np.exp(0.15 * warmth)).tolist(),
        "cake": random.poisson(12 * traffic**1.5).tolist(),
    }


def chain(random: Random, days: int) -> Rows:
    """Date, store, item, temperature, promotion and units. Trade grows, and follows weekday and weather."""
    day = np.arange(days)
    dates = (np.datetime64("2024-01-01") + day).astype(str).tolist()
    temperature = _temperature(random, day).round(1) + 0.0
    weekdays = {
        "harbour": [0.7, 0.7, 0.8, 0.9, 1.2, 1.6, 1.3],
        "station": [1.2, 1.2, 1.2, 1.2, 1.2, 0.6, 0.4],
    }
    rows: Rows = []
    for store, pattern in weekdays.items():
        traffic = np.array(pattern)[day % 7] * np.exp(
            day / 900 + 0.02 * random.standard_normal(days).cumsum() / 2
        )
        for item, size, warmth in (("croissant", 60, 0.0), ("soup", 25, -0.04)):
            promotion = (random.random_sample(days // 7 + 1) < 0.2).repeat(7)[:days]
            mean = size * traffic * np.exp(warmth * (temperature - 11)) * (1 + 0.4 * promotion)
            columns = temperature.tolist(), promotion.astype(int).tolist(), random.poisson(mean).tolist()
            rows += [(date, store, item, *own) for date, *own in zip(dates, *columns, strict=True)]
    return sorted(rows, key=lambda row: str(row[0]))


def warehouse(random: Random, weeks: int) -> tuple[Rows, Rows]:
    """Sales by week and item, with whether it sold out; and each item's stock, deliveries, cost and lots."""
    week = np.arange(weeks)
    dates = (np.datetime64("2023-01-02") + 7 * week).astype(str).tolist()
    # The mean demand, the size of its yearly swing, the cost of a unit, the pack and the minimum order.
    items = {
        "brush": (40, 0.1, 2.5, 12, 0),
        "filler": (9, 0.0, 4.0, 6, 12),
        "gloves": (70, 0.2, 1.2, 24, 0),
        "ladder": (1.2, 0.3, 48.0, 1, 0),
        "paint": (55, 0.4, 14.0, 4, 20),
        "primer": (18, 0.4, 11.0, 4, 0),
        "roller": (25, 0.3, 5.5, 10, 0),
        "tape": (110, 0.1, 0.9, 36, 0),
    }
    sales: Rows = []
    stock: Rows = []
    for item, (size, swing, cost, pack, min_order) in items.items():
        mean = size * np.exp(
            -swing * np.cos(2 * np.pi * week / 52) + 0.02 * random.standard_normal(weeks).cumsum()
        )
        demand = random.poisson(mean * random.gamma(30, 1 / 30, weeks))
        shelf = np.ceil(mean * random.uniform(0.9, 3, weeks))
        columns = np.minimum(demand, shelf).astype(int).tolist(), (demand >= shelf).astype(int).tolist()
        sales += [(date, item, *own) for date, *own in zip(dates, *columns, strict=True)]
        due = [pack * round(mean[-1] * random.uniform(0.6, 1.3) / pack) for _ in range(2)]
        stock.append((item, round(mean[-1] * random.uniform(0.1, 0.8)), *due, cost, pack, min_order))
    return sorted(sales, key=lambda row: str(row[0])), stock


def wind(random: Random, days: int = 365) -> dict[str, list[float]]:
    """The output errs most halfway up the power curve, and the price falls when the wind blows.

    A shortfall is bought at `up` and a surplus sold at `down`. On a tight day both are high.
    """
    forecast, load = 50 * random.beta(1.3, 1.8, days), random.normal(55, 8, days)
    deviation = 2 + 7 * np.sin(np.pi * forecast / 50)
    output = np.clip(forecast + deviation * random.standard_normal(days), 0, 50)
    price = 15 + load - 0.5 * output + 6 * random.standard_normal(days)
    tight = random.standard_normal(days)
    up = 15 + load + 40 * np.exp(0.8 * tight + 0.3 * random.standard_normal(days))
    down = np.clip(20 + 10 * tight + 6 * random.standard_normal(days), 0, None)
    columns = {"forecast": forecast, "load": load, "up": up, "down": down, "output": output, "price": price}
    return {name: (values.round(1) + 0.0).tolist() for name, values in columns.items()}


def depots(random: Random, weeks: int = 260) -> dict[str, list[float]]:
    """Orders that rise with the temperature and with a promotion, and that the towns share some luck in."""
    temperature, promotion = random.normal(18, 6, weeks), (random.random_sample(weeks) < 0.4).astype(int)
    trade = np.exp(0.03 * (temperature - 18) + 0.25 * promotion + 0.08 * random.standard_normal(weeks))
    orders = {
        town: random.poisson(size * trade).tolist() for town, size in (("ash", 20), ("elm", 30), ("oak", 25))
    }
    return {"temperature": temperature.round(1).tolist(), "promotion": promotion.tolist(), **orders}

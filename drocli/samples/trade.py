"""Synthetic sales of several series: a chain of cafes by the day, and a warehouse by the week."""

import numpy as np

from drocli.samples.worlds import Random

Rows = list[tuple[object, ...]]


def chain(random: Random, days: int) -> Rows:
    """Date, store, item, temperature, promotion and units. Trade grows, and follows weekday and weather."""
    day = np.arange(days)
    dates = (np.datetime64("2024-01-01") + day).astype(str).tolist()
    temperature = (11 - 9 * np.cos(2 * np.pi * (day - 15) / 365) + 3 * random.standard_normal(days)).round(
        1
    ) + 0.0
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
    for item, (size, swing, cost, pack, least) in items.items():
        mean = size * np.exp(
            -swing * np.cos(2 * np.pi * week / 52) + 0.02 * random.standard_normal(weeks).cumsum()
        )
        demand, shelf = (
            random.poisson(mean * random.gamma(30, 1 / 30, weeks)),
            np.ceil(mean * random.uniform(0.9, 3, weeks)),
        )
        columns = np.minimum(demand, shelf).astype(int).tolist(), (demand >= shelf).astype(int).tolist()
        sales += [(date, item, *own) for date, *own in zip(dates, *columns, strict=True)]
        due = [pack * round(mean[-1] * random.uniform(0.6, 1.3) / pack) for _ in range(2)]
        stock.append((item, round(mean[-1] * random.uniform(0.1, 0.8)), *due, cost, pack, least))
    return sorted(sales, key=lambda row: str(row[0])), stock

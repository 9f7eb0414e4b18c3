"""Seeded tables of demand whose true mean is known."""

import numpy as np
import polars as pl
from support import FAULTS

import drocli
from drocli.init import init
from drocli.parallel import Runner

WEEK = np.array([0.7, 0.8, 0.8, 0.9, 1.2, 1.8, 0.8])
START, DAY = np.datetime64("2024-01-01"), np.timedelta64(1, "D")


def spec_of(forecast="auto", groups=(), features=None, data=None, **problem):
    keys = {"time": "date", "group_by": list(groups)} | (data or {})
    costs = {"outcomes": ["demand"], "holding": 1, "backorder": 9} | problem
    return {"problem": costs, "forecast": forecast, "data": keys} | (
        {"features": features} if features else {}
    )


def daily(mean, seed=0, first=0, **columns):
    """Poisson demand. Day 0 is a Monday."""
    dates = (START + (first + np.arange(len(mean))) * DAY).astype(str)
    demand = np.random.default_rng([seed, first]).poisson(mean)
    return pl.DataFrame({"date": dates.tolist(), "demand": demand} | columns)


def weekly_pattern(days, level=100.0, first=0):
    return level * WEEK[(first + np.arange(days)) % 7]


def shops(levels, days=140, seed=0):
    return pl.concat(
        daily(weekly_pattern(days, level), seed + place, shop=[name] * days)
        for place, (name, level) in enumerate(levels.items())
    )


def started(name, **problem):
    """A table of tests/faults, and the spec that `init` writes for it."""
    path = FAULTS / f"{name}.csv"
    spec = init(path, [], None, [], Runner()).spec()
    return pl.read_csv(path), spec | {"problem": spec["problem"] | problem}


def plan(table, spec, context=None, overrides=None, **options):
    overrides = (overrides or {}) | {f"context.{name}": value for name, value in (context or {}).items()}
    return drocli.plan(table, spec, overrides=overrides, **{"excess": 0.02, "jobs": 1} | options)


def orders(result):
    return [row.decision and row.decision["demand"] for row in result.rows]

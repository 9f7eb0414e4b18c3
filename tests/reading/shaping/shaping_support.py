"""A table and a spec, prepared as every command prepares them."""

import pandas as pd

from drocli.data import load, read_inputs
from drocli.parallel import Runner


def prepared(table, outcomes="qty", features=None, said=None, problem=None, top=None, **data):
    """`said` collects the warnings."""
    runner = Runner()
    spec = {"problem": {"outcomes": outcomes, **(problem or {})}, "features": features, "data": data}
    inputs = read_inputs(table, load(spec | (top or {})), runner)
    if said is not None:
        said += runner.warnings
    return inputs.dataset


def totals(dataset):
    """{(key..., 'YYYY-MM-DD'): first outcome}"""
    return {
        (*series.key, str(pd.Timestamp(time)).removesuffix(" 00:00:00")): value
        for series in dataset.series
        for time, value in zip(series.times, series.outcomes[:, 0].tolist(), strict=True)
    }


def saved(folder, frame, **options):
    frame.to_csv(folder / "export.csv", index=False, **options)
    return folder / "export.csv"

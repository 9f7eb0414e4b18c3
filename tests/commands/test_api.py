import copy
import dataclasses
import doctest
import inspect
import json
import re
import typing

import numpy as np
import pandas as pd
import polars as pl
import pytest
import yaml
from support import columns_of

import drocli

DOCUMENTED = [name for name in drocli.__all__ if not name.endswith("Error")]


def test_the_public_names():
    errors = {"DrotrimmError", "InputError", "InfeasibleError", "UnboundedError", "SolverError"}
    results = {"Result", "BatchResult", "PlanResult", "BacktestResult", "StockBacktest", "FittedPolicy"}
    assert set(drocli.__all__) == {"solve", "tune", "batch", "fit", "plan", "backtest", *errors, *results}
    assert all(getattr(drocli, name).__name__ == name for name in drocli.__all__)


@pytest.mark.parametrize(
    "load", [lambda path: path, columns_of, pl.read_csv, lambda path: pd.read_csv(path, parse_dates=["date"])]
)
def test_every_kind_of_table_gives_the_commands_result(cli, folder, load):
    printed = cli("solve shop.csv --spec shop.yaml --excess 0.05 --format json").json
    spec = yaml.safe_load((folder / "shop.yaml").read_text())
    result = drocli.solve(load(folder / "shop.csv"), spec, excess=0.05).to_dict()
    assert result | {"data_sha256": ""} == printed | {"data_sha256": ""}


def test_results_are_plain_json_and_nothing_is_printed_or_changed(folder, capfd):
    spec = yaml.safe_load((folder / "shop.yaml").read_text()) | {"tune": {"resamples": 4, "excess": [0]}}
    given = copy.deepcopy(spec)
    results = [
        drocli.tune("shop.csv", spec, context={"temperature": 90}, overrides={"problem.holding": 2}),
        drocli.batch("shop.csv", spec, {"weekday": ["MON", "never"], "temperature": [1, 2], "rain": [0, 0]}),
        drocli.backtest("shop.csv", spec, methods=["knn"], refit="never"),
    ]
    assert "far outside" in results[0].warnings[0]
    for result in results:
        assert json.loads(json.dumps(result.to_dict(), allow_nan=False)) == result.to_dict()
    assert capfd.readouterr() == ("", "") and spec == given


@pytest.mark.parametrize(
    "arguments",
    [
        {"data": 5},
        {"data": "absent.csv"},
        {"data": {"y": [1, 2], "z": [1]}},
        {"spec": 5},
        {"jobs": 0},
        {"excess": -1},
    ],
)
def test_mistakes_raise_the_librarys_own_error(arguments):
    with pytest.raises(drocli.InputError):
        drocli.solve(**{"data": {"y": [1, 2]}} | arguments)


def entries(text, title):
    """The names that a docstring explains under this title."""
    section = re.search(rf"^{title}:\n((?:    .*\n)+)", text, re.MULTILINE)
    return re.findall(r"^    (\w+): \S", section[1], re.MULTILINE) if section else []


@pytest.mark.parametrize("name", DOCUMENTED)
def test_help_explains_every_parameter_and_field(name):
    public = getattr(drocli, name)
    text = inspect.getdoc(public)
    if dataclasses.is_dataclass(public):
        assert set(entries(text, "Attributes")) == {field.name for field in dataclasses.fields(public)}
        return
    if inspect.isclass(public):
        public, text = public.decide, inspect.getdoc(public.decide)
    signature = inspect.signature(public)
    assert entries(text, "Args") == [each for each in signature.parameters if each != "self"]
    kinds = typing.get_args(signature.return_annotation) or [signature.return_annotation]
    assert all(f"`{kind.__name__}`" in text.partition("Returns:")[2] for kind in kinds)
    assert "InputError" in entries(text, "Raises") and set(entries(text, "Raises")) <= set(drocli.__all__)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_example_in_help_gives_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(getattr(drocli, name).__doc__, {}, name, None, 0)
    assert any(step.want for step in example.examples)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


def test_numpy_values_serve_as_arguments():
    days = np.datetime64("2024-01-01") + np.arange(40)
    table = {"day": days, "z": np.arange(40.0) % 5, "y": np.arange(40.0) % 7}
    plain = {"test": 0.25, "refit": 5, "window": 20, "jobs": 1, "excess": 0.5, "methods": ["drotrimm", "knn"]}
    typed = {name: np.array(value)[()] for name, value in plain.items()} | {"test": np.float32(0.25)}
    first, second = (drocli.backtest(table, {"features": ["z"]}, **each).to_dict() for each in (plain, typed))
    assert json.dumps(first) == json.dumps(second)
    first, second = (
        drocli.solve(table, {"features": ["z"]}, context=z, excess=0) for z in (2, np.array([2]))
    )
    assert first.certificate == second.certificate
    spec = {"data": {"time": "day", "derive": {"w": {"calendar": "weekday"}}}, "features": ["w"]}
    asked = drocli.solve(table, spec, context={"day": np.datetime64("2024-02-14", "ns")}, excess=0)
    assert asked.context["w"].lower().startswith("wed")

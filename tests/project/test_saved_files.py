"""Specs and results as each format's release saved them. Never edit or regenerate these."""

import json
from pathlib import Path

import pytest

SPECS = sorted(Path(__file__).parent.glob("saved/*/*.yaml"))


def fields(record, prefix=""):
    if isinstance(record, list):
        return {path for each in record for path in fields(each, prefix)}
    if not isinstance(record, dict):
        return {prefix}
    return {path for key, value in record.items() for path in fields(value, f"{prefix}.{key}")}


@pytest.mark.parametrize("spec", SPECS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_they_open_whole_and_mean_the_same(cli, spec):
    data, result = spec.with_name(spec.stem.partition("-")[0] + ".csv"), spec.with_suffix(".json")
    saved = json.loads(result.read_text())
    cli(f"verify {data} {result}")
    fresh = cli(f"solve {data} --spec {spec} --format json").json
    assert fields(saved) <= fields(fresh)
    for each in (fresh, cli(f"solve {data} --spec {result} --format json").json):
        assert each["certificate"] == pytest.approx(saved["certificate"])

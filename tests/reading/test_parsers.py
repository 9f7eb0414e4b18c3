"""Whatever is typed, the answer is a result or one of the library's own errors."""

import math
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drocli
from drocli.spec.algebra import ONE, expand
from drocli.spec.expressions import ExpressionError
from drocli.spec.reference import described_keys

TABLE = {
    "date": [f"2024-01-{day:02}" for day in range(1, 9)],
    "z": [1, 5, 2, 8, 3, 9, 4, 4],
    "kind": list("abababab"),
    "y": [3, 9, 4, 7, 5, 8, 2, 6],
}
BASE = {"problem": {"outcomes": ["y"]}, "context": {"z": 3}, "tune": {"resamples": 2, "excess": [0, 1]}}
WORDS = [
    *TABLE,
    "a",
    "x",
    "0",
    "1",
    "-1",
    "2.5",
    "1e999",
    "1e-320",
    "nan",
    "none",
    "log",
    "2024-01-05",
    "é",
    "\0",
]
KEYS = [path.replace("NAME", name) for path, *_ in described_keys() for name in ("y", "z")]


def phrases(*symbols):
    return st.lists(st.sampled_from([*WORDS, *symbols]), max_size=9).map("".join) | st.text(max_size=12)


def survives(spec, **options):
    with suppress(drocli.DrotrimmError):
        assert math.isfinite(drocli.solve(TABLE, spec, jobs=1, **options).certificate)


@settings(max_examples=400)
@given(phrases("=", "z=", "kind=", ",", "..", "|", " ", '"', "`", "%"))
def test_context_text(text):
    survives(BASE, context=text, excess=0.1)


@settings(max_examples=300)
@given(phrases(*"+-*/^(),[]`' ", "<=", "=", " in ", " and ", "not ", "max(", "abs(", "min(x,"))
def test_expressions(text):
    custom = {"outcomes": ["y"], "decisions": {"x": {"min": 0, "max": 9}}, "loss": text}
    survives(BASE | {"problem": custom}, excess=0.1)
    for key in ("problem.constraints", "region.constraints", "data.where"):
        survives(BASE, excess=0.1, overrides={key: text})


SCALARS = st.sampled_from(
    [*WORDS, 0, 1, 2, 0.5, 1e99, 1e-99, True, None, math.inf, "portfolio", "knn", "weekday"]
)
VALUES = SCALARS | st.lists(SCALARS, max_size=3) | st.dictionaries(st.sampled_from([*WORDS, "min"]), SCALARS)


@settings(max_examples=1000)
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, min_size=1, max_size=2))
def test_any_value_under_any_key(overrides):
    survives(BASE, overrides=overrides)


@settings(max_examples=400)
@given(
    phrases("\n", "  ", "\t", ": ", "- ", *"{}[],&*!|>#'\"?", "<<", "---", "context", "problem") | st.binary()
)
def test_yaml_text(tmp_path, text):
    (tmp_path / "spec.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    survives(tmp_path / "spec.yaml", excess=0.1)


def combined(parts):
    forms = st.sampled_from(
        ["({} + {})", "({} - {})", "({} * {})", "max({}, {})", "min({}, {})", "-abs({} - {})"]
    )
    return st.builds(str.format, forms, parts, parts)


@settings(max_examples=300)
@given(st.recursive(st.sampled_from(["x", "y", "2", "0.5", "0"]), combined, max_leaves=6))
def test_an_expanded_expression_keeps_its_value(text):
    try:
        total = expand(text, {"x": (ONE, 0), "y": (0, ONE)}.get)
    except ExpressionError as error:
        assert "the term" in str(error)
        return
    for x, y in ((3, -2), (-1.5, 0.25), (0.1, 7)):

        def value(terms, x=x, y=y):
            return sum(rate * (y if i == 0 else 1) * (x if j == 0 else 1) for (i, j), rate in terms.items())

        found = value(total.terms) + sum(each.sign * max(map(value, each.pieces)) for each in total.maxima)
        assert found == pytest.approx(eval(text, {"x": x, "y": y}))

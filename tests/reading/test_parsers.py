"""What is typed: well-formed text is checked against Python or PyYAML, and junk must be refused clearly."""

import math

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import drocli
from drocli.errors import InfeasibleError, InputError, UnboundedError
from drocli.spec import ONE, ExpressionError, described_keys, expand, read_yaml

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


def solve(spec, **options):
    return drocli.solve(TABLE, spec, jobs=1, **options)


def solves_or_is_refused(spec, **options):
    """A solver's failure, a traceback, or a message that is not whole sentences fails the test."""
    try:
        result = solve(spec, **options)
    except (InputError, InfeasibleError, UnboundedError) as error:
        assert str(error).endswith((".", "?")), error
        assert not any(word in str(error) for word in ("Traceback", "pydantic", "object at 0x")), error
    else:
        assert all(map(math.isfinite, [result.certificate, *result.decision.values()]))
        assert 1 <= result.rows <= len(TABLE["y"])


@settings(max_examples=200)
@given(phrases("=", "z=", "kind=", ",", "..", "|", " ", '"', "`", "%"))
def test_junk_as_a_context(text):
    solves_or_is_refused(BASE, context=text, excess=0.1)


@settings(max_examples=150)
@given(phrases(*"+-*/^(),[]`' ", "<=", "=", " in ", " and ", "not ", "max(", "abs(", "min(x,"))
def test_junk_as_an_expression(text):
    custom = {"outcomes": ["y"], "decisions": {"x": {"min": 0, "max": 9}}, "loss": text}
    solves_or_is_refused(BASE | {"problem": custom}, excess=0.1)
    for key in ("problem.constraints", "region.constraints", "data.where"):
        solves_or_is_refused(BASE, excess=0.1, overrides={key: text})


SCALARS = st.sampled_from(
    [*WORDS, 0, 1, 2, 0.5, 1e99, 1e-99, True, None, math.inf, "portfolio", "knn", "weekday"]
)
VALUES = SCALARS | st.lists(SCALARS, max_size=3) | st.dictionaries(st.sampled_from([*WORDS, "min"]), SCALARS)


@settings(max_examples=300)
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, min_size=1, max_size=2))
def test_junk_under_any_keys(overrides):
    solves_or_is_refused(BASE, overrides=overrides)


@pytest.mark.parametrize("value", [0, 1, 0.5, -1, "z", "y", True])
def test_plausible_values_under_every_key(value):
    """Random junk rarely passes the schema. These values often do, and so reach the code behind it."""
    for key in dict.fromkeys(KEYS):
        solves_or_is_refused(BASE, overrides={key: value})


@settings(max_examples=200)
@given(
    phrases("\n", "  ", "\t", ": ", "- ", *"{}[],&*!|>#'\"?", "<<", "---", "context", "problem") | st.binary()
)
def test_junk_as_yaml(tmp_path, text):
    (tmp_path / "spec.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    solves_or_is_refused(tmp_path / "spec.yaml", excess=0.1)


@st.composite
def contexts(draw):
    """A context as text, in any allowed spelling, and as Python values."""
    low, width = draw(st.integers(-4, 16)) / 2, draw(st.sampled_from([0, 0, 1.5, 4]))
    kinds = draw(st.sampled_from([["a"], ["b"], ["a", "b"]]))
    number = draw(st.sampled_from([str, "{:e}".format, lambda value: f"{100 * value:g}%"]))
    written = {
        "z": f"{number(low)}..{number(low + width)}" if width else number(low),
        "kind": "|".join(kinds),
    }
    dressed = st.sampled_from(["{}", " {} ", '"{}"', "`{}`"])
    parts = [
        f"{draw(dressed).format(name)}={draw(dressed).format(written[name])}"
        for name in draw(st.permutations(list(written)))
    ]
    text = draw(st.sampled_from([str, str.upper]))(",".join(parts))
    return text, {"z": {"min": low, "max": low + width} if width else low, "kind": kinds}


@settings(max_examples=60)
@given(contexts())
def test_a_typed_context_is_the_context_that_it_spells(context):
    spec = {"problem": BASE["problem"], "ambiguity": {"alpha": 0.25}}
    typed, meant = (
        solve(spec, context=context[0], excess=0.1),
        solve(spec | {"context": context[1]}, excess=0.1),
    )
    assert (typed.certificate, typed.budget.minimum) == pytest.approx(
        (meant.certificate, meant.budget.minimum)
    )


COMPARISONS = st.one_of(
    st.builds(
        "{} {} {}".format,
        st.sampled_from(["z", "y"]),
        st.sampled_from(["<", "<=", "==", "!=", ">=", ">"]),
        st.sampled_from(["z", "y", "3", "4", "7.5"]),
    ),
    st.builds("{} < z <= {}".format, st.integers(0, 4), st.integers(4, 9)),
    st.sampled_from(["4 >= z", "5 < y", "kind == 'a'", "kind != 'a'", "z in [1, 4]", "y not in [2, 9]"]),
    st.sampled_from(["date >= '2024-01-04'", "date < '2024-01-03'"]),
)
CONDITIONS = st.recursive(
    COMPARISONS,
    lambda parts: st.builds(
        str.format, st.sampled_from(["{} and {}", "{} or {}", "not {} and {}", "({} or {})"]), parts, parts
    ),
    max_leaves=4,
)


@settings(max_examples=120)
@given(CONDITIONS)
def test_a_condition_keeps_the_rows_that_python_keeps(text):
    rows = [dict(zip(TABLE, row, strict=True)) for row in zip(*TABLE.values(), strict=True)]
    kept = sorted(row["y"] for row in rows if eval(text, {}, row))
    spec = {"problem": BASE["problem"], "method": "pooled", "data": {"where": text.replace("==", "=")}}
    if not kept:
        with pytest.raises(InputError, match="no row"):
            solve(spec)
        return
    result = solve(spec)
    assert result.rows == len(kept)
    assert {atom["outcomes"]["y"] for atom in result.to_dict()["worst_case"]["atoms"]} == set(kept)


def combined(parts, forms):
    return st.builds(str.format, st.sampled_from(forms), parts, parts)


LEAVES = st.sampled_from(["x", "y", "2", "0.5", "0"])
AFFINE = st.recursive(
    LEAVES | st.just("x * y"),
    lambda parts: combined(parts, ["{} + {}", "{} - ({})", "-{} + 3 * ({}) / 4"]),
    max_leaves=3,
)
CONVEX = st.recursive(
    AFFINE | AFFINE.map("abs({})".format),
    lambda parts: combined(parts, ["{} + {}", "max({}, {})", "2 * ({}) - min(1, -({}))"]),
    max_leaves=3,
)
FORMS = ["({} + {})", "({} - {})", "({} * {})", "max({}, {})", "min({}, {})", "-abs({} - {})"]


def assert_expands_to_its_value(text):
    total = expand(text, {"x": (ONE, 0), "y": (0, ONE)}.get)
    for x, y in ((3, -2), (-1.5, 0.25), (0.1, 7)):

        def value(terms, x=x, y=y):
            return sum(rate * (y if i == 0 else 1) * (x if j == 0 else 1) for (i, j), rate in terms.items())

        def of_piece(piece, value=value):
            return value(piece.terms) + sum(min(map(value, options)) for options in piece.minima)

        found = value(total.terms) + sum(each.sign * max(map(of_piece, each.pieces)) for each in total.maxima)
        assert found == pytest.approx(eval(text, {"x": x, "y": y}))


@settings(max_examples=150)
@given(CONVEX)
def test_a_convex_expression_is_accepted_and_keeps_its_value(text):
    assert_expands_to_its_value(text)


@settings(max_examples=200)
@given(st.recursive(LEAVES, lambda parts: combined(parts, FORMS), max_leaves=6))
def test_any_other_expression_keeps_its_value_or_is_refused(text):
    try:
        assert_expands_to_its_value(text)
    except ExpressionError as error:
        assert "the term" in str(error)


@pytest.mark.parametrize("text", ["x * x", "y * y * x", "x * max(y, 0)", "1 / x", "max(y, min(x, 1))"])
def test_what_is_not_piecewise_affine_is_refused(text):
    with pytest.raises(ExpressionError, match="the term"):
        assert_expands_to_its_value(text)


TEXTS = st.sampled_from(
    ["NO", "007", "5e-2", "2024-01-01", "a: b", "# c", "null", "", "é", "*a", "<<", "x\ny"]
)
DOCUMENTS = st.recursive(
    TEXTS | st.none(),
    lambda parts: st.lists(parts, max_size=3) | st.dictionaries(TEXTS, parts, max_size=3),
    max_leaves=8,
)


@settings(max_examples=120)
@given(DOCUMENTS, st.sampled_from([True, False, None]))
def test_yaml_reads_back_what_pyyaml_writes(value, flow):
    document = {"first": value, "again": value}
    assert read_yaml(yaml.safe_dump(document, default_flow_style=flow), "spec").value == document


@pytest.mark.parametrize(
    "merge",
    [
        "<<: *a",
        "<<: [*a, *b]",
        "<<: [*b, *a]",
        "k: own, <<: [*a, *b]",
        "<<: [{m: new}, *b], n: own",
        "<<: []",
    ],
)
def test_yaml_merges_as_pyyaml_does(merge):
    text = f"a: &a {{k: ak, m: am}}\nb: &b {{m: bm, n: bn}}\nc: {{{merge}}}\n"
    assert read_yaml(text, "spec").value == yaml.safe_load(text)


def test_a_code_fence_around_yaml_is_ignored():
    assert read_yaml("\n```yaml\na: 1\n```\n", "spec") == read_yaml("\n\na: 1\n", "spec")


def test_yaml_merges_only_maps():
    with pytest.raises(InputError, match="line 2: `<<` merges only maps"):
        read_yaml("a: &a {k: v}\nc: {<<: [*a, 5]}\n", "spec")

import pytest
import yaml

import drocli

TABLE = {"2024": [1, 2, 3, 4], "2024-01-31": [4, 1, 2, 2], "on": ["NO", "SE", "ON", "NO"], "y": [5, 7, 6, 9]}
SPEC = {"context": {"2024": 2, "2024-01-31": 1, "on": "NO"}, "ambiguity": {"budget": {"excess": 0.05}}}
PLAIN = "context:\n  2024: 2\n  2024-01-31: 1\n  on: NO\nambiguity:\n  budget: {excess: 5e-2}\n"


@pytest.fixture
def solve(tmp_path):
    def with_spec(text):
        (tmp_path / "spec.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return drocli.solve(TABLE, tmp_path / "spec.yaml")

    return with_spec


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace("  ", "\t"),
        PLAIN.replace("  ", "\t", 1),
        PLAIN.replace("  ", "\xa0\xa0"),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        f"---\n# caf\xe9\n{PLAIN}tune:\n".encode("cp1252"),
        PLAIN.replace("5e-2", "5%").replace("NO", "' no '"),
        PLAIN.replace("31: 1", "31: &one 1") + "  p: *one\n",
    ],
)
def test_yamls_traps_change_nothing(solve, text):
    assert solve(text).certificate == drocli.solve(TABLE, SPEC).certificate


def test_all_mistakes_come_at_once_each_with_its_line(solve):
    text = "problem:\n  holdng: 1\n  backorder: -3\nambiguity:\n  alpha: 1.5\n  p: 0.5\n  p: 0.7\nexcess: 1\n"
    with pytest.raises(drocli.InputError) as caught:
        solve(text)
    for phrase in (
        "line 2, problem.holdng: unknown key 'holdng'. Did you mean 'holding'?",
        "line 3, problem.backorder: '-3' is not allowed. Use a number, 0 or more",
        "line 5, ambiguity.alpha: '1.5' is not allowed. Use a number from 0 to 1",
        "line 7: duplicate key 'p', first on line 6",
        "'0.7' is not allowed. Use a number, 1 or more",
        "line 8, excess: unknown key",
    ):
        assert phrase in str(caught.value)


def test_so_do_the_names_that_the_table_lacks(solve):
    with pytest.raises(drocli.InputError, match=r"(?s)2 mistakes.*line 1.*'2024'.*line 3.*'y'"):
        solve("features: [2025]\nproblem:\n  outcomes: [yy]\n")


LAUGHS = "a0: &a0 [x, x, x, x, x, x]\n" + "".join(
    f"a{j + 1}: &a{j + 1} [{f'*a{j}, ' * 9}]\n" for j in range(9)
)


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("problem: {tail: 0}", "above 0, up to 1"),
        ("problem: {type: portfolio, holding: 1}", "is for a newsvendor"),
        ("problem: {price: 1, cost: 2}", "salvage <= cost <= price"),
        ("ambiguity: {norm: 3}", "1, 2 or inf"),
        ("ambiguity: {budget: {excess: 1, total: 2}}", "exactly one of"),
        ("ambiguity: {budget: {excess: .nan}}", "0 or more"),
        ("ambiguity: {support: {y: {max: 8}}}", "outside the support"),
        ("context: {2024: {min: 3, max: 1}}", "Swap them"),
        ("format: 2", "upgrade drotrimm"),
        ("- a list", "not a map"),
        ("problem: [1,\nmethod: knn", "line 1: this is not valid YAML"),
        ("method: knn\n---\nmethod: saa", "second YAML document"),
        ("method: !!python/object/apply:os.getcwd []", "is not allowed"),
        ("problem: {decisions: {x: }, loss: \"__import__('os').getcwd()\"}", "problem.loss"),
        ("data: {where: 'y.__class__ > 0'}", "unknown column|no column"),
        pytest.param("#" * 2_000_001, "limit of 2,000,000 bytes", id="size"),
        pytest.param(LAUGHS, "limit of 200,000 values", id="aliases expanded"),
        pytest.param("a: &a 1\nb: [" + "*a, " * 1001 + "]", "limit of 1,000 aliases", id="aliases"),
        pytest.param("a: " + "[" * 500 + "]" * 500, "limit of 30 levels", id="depth"),
        pytest.param(
            "data: {where: '" + "(" * 51 + "y" + ")" * 51 + "'}", "50 nested brackets", id="brackets"
        ),
        pytest.param(f"tune: {{excess: {list(range(2001))}}}", "limit of 2,000", id="grid"),
    ],
)
def test_a_bad_spec_is_refused_with_its_reason(solve, text, phrase):
    with pytest.raises(drocli.InputError, match=phrase):
        solve(text)


def test_the_resolved_spec_repeats_the_run(solve):
    result = drocli.solve(TABLE, context="2024=1..2,on=NO|SE")
    again = solve(yaml.safe_dump(result.spec))
    assert (again.certificate, again.spec, again.tuning) == (result.certificate, result.spec, None)


def test_options_override_the_spec_name_by_name(cli):
    line = "solve shop.csv --spec shop.yaml --format json --context Rain=..1 --context 'weekday=fri|sat'"
    result = cli(f"{line} --set ambiguity.budget.total=9 --excess 0.1 --p 2 --alpha '{{neighbors: 9}}'").json
    assert result["context"] == {
        "weekday": ["FRI", "SAT"],
        "temperature": 18,
        "rain": {"min": "none", "max": 1},
    }
    assert (result["budget"]["excess"], result["mass"], result["spec"]["ambiguity"]["p"]) == (0.1, 9, 2)

import ast
import re
import sys

import pytest
from generate import generated
from support import ROOT

from drocli import InputError
from drocli.catalogue import METHODS, PROBLEM_TYPES, method_named, problem_type_named

# A package may import only those before it.
LAYERS = """
    errors catalogue names model tables spec solvers problems cluster parallel data samples learning forecast
    results methods inventory policy init studies audit api report cli
    __init__ __main__
""".split()  # noqa: SIM905
SOURCE = {
    path.relative_to(ROOT / "drocli"): ast.parse(path.read_text(encoding="utf-8"))
    for path in (ROOT / "drocli").rglob("*.py")
}


def imported(node):
    """The dotted name of everything imported, inside functions and for type hints too."""
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "use absolute imports"
        return [f"{node.module}.{each.name}" for each in node.names]
    if isinstance(node, ast.Import):
        return [each.name for each in node.names]
    return [name for child in ast.iter_child_nodes(node) for name in imported(child)]


def layer_of(path):
    return path.parts[0].removesuffix(".py")


def test_imports_are_seen_wherever_they_stand():
    code = "import a.b\nif TYPE_CHECKING: import c\nelse: import d\ndef f():\n from e import g"
    assert imported(ast.parse(code)) == ["a.b", "c", "d", "e.g"]


def test_the_manual_lists_every_package_in_order():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8").partition("## Layout")[2].split("##")[0]
    packages = {path.parts[0] for path in SOURCE if len(path.parts) > 1}
    listed = re.findall(r"^\| `(\w+)/`", page, re.MULTILINE)
    assert listed == [layer for layer in reversed(LAYERS) if layer in packages]


def test_imports_point_one_way():
    for path, tree in SOURCE.items():
        if layer_of(path) == "catalogue":
            continue
        used = {name.split(".")[1] for name in imported(tree) if name.startswith("drocli.")}
        assert used - {"__version__"} <= set(LAYERS[: LAYERS.index(layer_of(path)) + 1]), path


def test_the_model_needs_only_numpy():
    for path, tree in SOURCE.items():
        used = {name.split(".")[0] for name in imported(tree)} - sys.stdlib_module_names
        assert layer_of(path) != "model" or used <= {"numpy", "drocli"}, path


def names_tested(tree):
    """The methods and problem types that the code branches on or looks up by name."""
    parts = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare | ast.MatchValue):
            parts.append(node)
        elif isinstance(node, ast.Dict):
            parts += filter(None, node.keys)
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ("startswith", "endswith"):
            parts += node.args
    constants = {node.value for part in parts for node in ast.walk(part) if isinstance(node, ast.Constant)}
    return constants & {*METHODS, *PROBLEM_TYPES}


@pytest.mark.parametrize(
    "code",
    ["m == 'knn'", "m in ('knn', 1)", "{'knn': 1}[m]", "m.startswith('knn')", "match m:\n case 'knn': 1"],
)
def test_each_way_to_test_a_name_is_seen(code):
    assert names_tested(ast.parse(code)) == {"knn"}


def test_no_code_tests_the_name_of_a_method_or_problem_type():
    # Studies and samples are named after their problems, and a study picks the paper's methods.
    exempt = ("catalogue", "studies", "samples")
    found = {str(path): names_tested(tree) for path, tree in SOURCE.items() if layer_of(path) not in exempt}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(("table", "named"), [(METHODS, method_named), (PROBLEM_TYPES, problem_type_named)])
def test_each_name_has_an_object_of_its_own_and_others_are_errors(table, named):
    assert len({id(named(name)) for name in table}) == len(table)
    with pytest.raises(InputError, match="unknown"):
        named("nearest")


@pytest.mark.parametrize("path", generated())
def test_generated_files_are_current(path):
    assert (ROOT / path).read_text(encoding="utf-8") == generated()[path], "run `make generate`"

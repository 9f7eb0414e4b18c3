import ast
import sys
from collections import Counter

import pytest
from generate import generated
from support import ROOT

from drocli import InputError
from drocli.catalogue import METHODS, PROBLEM_TYPES, method_named, problem_type_named

# A package may import only those before it.
LAYERS = """
    errors catalogue names model tables spec problems runtime inputs solvers samples learning forecast methods
    results tuning deciding planning backtesting studies audit workflows api report cli __init__ __main__
""".split()  # noqa: SIM905
SOURCE = {
    path.relative_to(ROOT / "drocli"): ast.parse(path.read_text(encoding="utf-8"))
    for path in (ROOT / "drocli").rglob("*.py")
}


def imported(node):
    """The dotted name of everything imported at run time, inside functions too."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return []
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "use absolute imports"
        return [f"{node.module}.{each.name}" for each in node.names]
    if isinstance(node, ast.Import):
        return [each.name for each in node.names]
    return [name for child in ast.iter_child_nodes(node) for name in imported(child)]


def layer_of(path):
    return path.parts[0].removesuffix(".py")


def test_imports_point_one_way():
    for path, tree in SOURCE.items():
        used = {name.split(".")[1] for name in imported(tree) if name.startswith("drocli.")}
        assert used - {"__version__"} <= set(LAYERS[: LAYERS.index(layer_of(path)) + 1]), path


def test_the_model_needs_only_numpy():
    for path, tree in SOURCE.items():
        used = {name.split(".")[0] for name in imported(tree)} - sys.stdlib_module_names
        assert layer_of(path) != "model" or used <= {"numpy", "drocli"}, path


def test_no_two_classes_share_a_name():
    classes = (node for tree in SOURCE.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_code_tests_the_name_of_a_method_or_problem_type():
    # A study is named after its experiment, and chooses among the methods that the paper compares.
    for path, tree in SOURCE.items():
        comparisons = (node for node in ast.walk(tree) if isinstance(node, ast.Compare))
        constants = {n.value for each in comparisons for n in ast.walk(each) if isinstance(n, ast.Constant)}
        assert layer_of(path) in ("studies", "samples") or not constants & {*METHODS, *PROBLEM_TYPES}, path


@pytest.mark.parametrize(("table", "named"), [(METHODS, method_named), (PROBLEM_TYPES, problem_type_named)])
def test_each_name_has_an_object_of_its_own_and_others_are_errors(table, named):
    assert len({id(named(name)) for name in table}) == len(table)
    with pytest.raises(InputError, match="unknown"):
        named("nearest")


@pytest.mark.parametrize("path", generated())
def test_generated_files_are_current(path):
    assert (ROOT / path).read_text(encoding="utf-8") == generated()[path], "run `make generate`"

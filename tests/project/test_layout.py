import ast

import pytest
from generate import generated
from support import ROOT

# A package may import only those before it.
LAYERS = ["errors", "names", "model", "tables", "spec", "problems", "runtime", "inputs", "solvers", "samples"]
LAYERS += [
    "learning",
    "methods",
    "results",
    "tuning",
    "deciding",
    "backtesting",
    "studies",
    "workflows",
    "audit",
]
LAYERS += ["api", "report", "cli", "__init__", "__main__"]


def imported(path):
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    return modules + [each.name for node in nodes if isinstance(node, ast.Import) for each in node.names]


def test_imports_point_one_way():
    for path in (ROOT / "drocli").rglob("*.py"):
        layer = path.relative_to(ROOT / "drocli").parts[0].removesuffix(".py")
        used = {module.split(".")[1] for module in imported(path) if module.startswith("drocli.")}
        assert used <= set(LAYERS[: LAYERS.index(layer) + 1]), path


@pytest.mark.parametrize("path", generated())
def test_generated_files_are_current(path):
    assert (ROOT / path).read_text(encoding="utf-8") == generated()[path], "run `make generate`"

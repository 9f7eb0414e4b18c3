"""Problem to Solution. Solvers know blocks of affine pieces, never newsvendors or portfolios."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.solvers.backends.highs import DualSimplex
    from drocli.solvers.backends.program import NoOptimum, Program
    from drocli.solvers.compact.row_program import CompactProgram
    from drocli.solvers.engine import scale_problem, solve_along, tidy
    from drocli.solvers.grid.kinks import KinkSearch
    from drocli.solvers.grid.resamples import Anchors
    from drocli.solvers.item_search import Items, ItemSearch
    from drocli.solvers.many import CELLS_AT_ONCE, Answers, solve_many, solve_one
    from drocli.solvers.projection import project
    from drocli.solvers.search.listed_moves import ListedMoves
    from drocli.solvers.search.screening import RowSearch
    from drocli.solvers.search.working_set import Bracket
    from drocli.solvers.single_item import as_item, item_of

_HOMES = {
    "Anchors": "drocli.solvers.grid.resamples",
    "Answers": "drocli.solvers.many",
    "Bracket": "drocli.solvers.search.working_set",
    "CELLS_AT_ONCE": "drocli.solvers.many",
    "CompactProgram": "drocli.solvers.compact.row_program",
    "DualSimplex": "drocli.solvers.backends.highs",
    "ItemSearch": "drocli.solvers.item_search",
    "Items": "drocli.solvers.item_search",
    "KinkSearch": "drocli.solvers.grid.kinks",
    "ListedMoves": "drocli.solvers.search.listed_moves",
    "NoOptimum": "drocli.solvers.backends.program",
    "Program": "drocli.solvers.backends.program",
    "RowSearch": "drocli.solvers.search.screening",
    "as_item": "drocli.solvers.single_item",
    "item_of": "drocli.solvers.single_item",
    "project": "drocli.solvers.projection",
    "scale_problem": "drocli.solvers.engine",
    "solve_along": "drocli.solvers.engine",
    "solve_many": "drocli.solvers.many",
    "solve_one": "drocli.solvers.many",
    "tidy": "drocli.solvers.engine",
}
__all__ = [
    "CELLS_AT_ONCE",
    "Anchors",
    "Answers",
    "Bracket",
    "CompactProgram",
    "DualSimplex",
    "ItemSearch",
    "Items",
    "KinkSearch",
    "ListedMoves",
    "NoOptimum",
    "Program",
    "RowSearch",
    "as_item",
    "item_of",
    "project",
    "scale_problem",
    "solve_along",
    "solve_many",
    "solve_one",
    "tidy",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)

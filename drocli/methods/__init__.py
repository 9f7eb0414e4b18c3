"""drotrimm and the baselines."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.methods.base import Formulation, Method, Setting, weighted
    from drocli.methods.borrowing import Borrowing, are_few, borrowing_warnings, kept_to
    from drocli.methods.budget import spent
    from drocli.methods.deciding import decide
    from drocli.methods.deciding_scenarios import (
        ScenarioProblems,
        decide_scenarios,
        model_of,
        searchable_item,
    )
    from drocli.methods.scenarios import counted_rows, on_errors, outcome_scales, scenario_table
    from drocli.methods.tuning.bootstrap import bootstrap_scores, can_resample
    from drocli.methods.tuning.candidates import (
        ROUNDING,
        CandidateGrid,
        Scores,
        caveats,
        choose,
        falls_short,
        given_budget,
        needs_tuning,
        what_was_tuned,
    )
    from drocli.methods.tuning.holdout import TuningSet, tune_across
    from drocli.methods.tuning.in_time_order import (
        ONE_ITEM_SIZES,
        by_size,
        climb,
        stretches,
        tune_in_time_order,
    )

_HOMES = {
    "Borrowing": "drocli.methods.borrowing",
    "CandidateGrid": "drocli.methods.tuning.candidates",
    "Formulation": "drocli.methods.base",
    "Method": "drocli.methods.base",
    "ONE_ITEM_SIZES": "drocli.methods.tuning.in_time_order",
    "ROUNDING": "drocli.methods.tuning.candidates",
    "ScenarioProblems": "drocli.methods.deciding_scenarios",
    "Scores": "drocli.methods.tuning.candidates",
    "Setting": "drocli.methods.base",
    "TuningSet": "drocli.methods.tuning.holdout",
    "are_few": "drocli.methods.borrowing",
    "bootstrap_scores": "drocli.methods.tuning.bootstrap",
    "borrowing_warnings": "drocli.methods.borrowing",
    "by_size": "drocli.methods.tuning.in_time_order",
    "can_resample": "drocli.methods.tuning.bootstrap",
    "caveats": "drocli.methods.tuning.candidates",
    "choose": "drocli.methods.tuning.candidates",
    "climb": "drocli.methods.tuning.in_time_order",
    "counted_rows": "drocli.methods.scenarios",
    "decide": "drocli.methods.deciding",
    "decide_scenarios": "drocli.methods.deciding_scenarios",
    "falls_short": "drocli.methods.tuning.candidates",
    "given_budget": "drocli.methods.tuning.candidates",
    "kept_to": "drocli.methods.borrowing",
    "model_of": "drocli.methods.deciding_scenarios",
    "needs_tuning": "drocli.methods.tuning.candidates",
    "on_errors": "drocli.methods.scenarios",
    "outcome_scales": "drocli.methods.scenarios",
    "scenario_table": "drocli.methods.scenarios",
    "searchable_item": "drocli.methods.deciding_scenarios",
    "spent": "drocli.methods.budget",
    "stretches": "drocli.methods.tuning.in_time_order",
    "tune_across": "drocli.methods.tuning.holdout",
    "tune_in_time_order": "drocli.methods.tuning.in_time_order",
    "weighted": "drocli.methods.base",
    "what_was_tuned": "drocli.methods.tuning.candidates",
}
__all__ = [
    "ONE_ITEM_SIZES",
    "ROUNDING",
    "Borrowing",
    "CandidateGrid",
    "Formulation",
    "Method",
    "ScenarioProblems",
    "Scores",
    "Setting",
    "TuningSet",
    "are_few",
    "bootstrap_scores",
    "borrowing_warnings",
    "by_size",
    "can_resample",
    "caveats",
    "choose",
    "climb",
    "counted_rows",
    "decide",
    "decide_scenarios",
    "falls_short",
    "given_budget",
    "kept_to",
    "model_of",
    "needs_tuning",
    "on_errors",
    "outcome_scales",
    "scenario_table",
    "searchable_item",
    "spent",
    "stretches",
    "tune_across",
    "tune_in_time_order",
    "weighted",
    "what_was_tuned",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)

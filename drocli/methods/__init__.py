"""drotrimm and its baselines: how each decides from a training set, and how its budget is tuned."""

from drocli.methods.base import Formulation, Method, Setting, sample_weights, weighted_rows
from drocli.methods.borrowing import Borrowing, are_few, borrowing_warnings, kept_to
from drocli.methods.deciding import Decided, decide, split_budget
from drocli.methods.tuning import (
    ROUNDING,
    CandidateGrid,
    Scores,
    Tuned,
    choose,
    given_budget,
    needs_tuning,
    what_was_tuned,
)
from drocli.methods.validation import (
    TuningSet,
    block_resamples,
    can_bootstrap,
    can_skip,
    importance_sample,
    sequence_scores,
    tune_by_bootstrap,
    tune_by_cross_validation,
    tune_in_time_order,
)

__all__ = [
    "Borrowing",
    "CandidateGrid",
    "Decided",
    "Formulation",
    "Method",
    "ROUNDING",
    "Scores",
    "Setting",
    "Tuned",
    "TuningSet",
    "are_few",
    "block_resamples",
    "borrowing_warnings",
    "can_bootstrap",
    "can_skip",
    "choose",
    "decide",
    "given_budget",
    "importance_sample",
    "kept_to",
    "needs_tuning",
    "sample_weights",
    "sequence_scores",
    "split_budget",
    "tune_by_bootstrap",
    "tune_by_cross_validation",
    "tune_in_time_order",
    "weighted_rows",
    "what_was_tuned",
]

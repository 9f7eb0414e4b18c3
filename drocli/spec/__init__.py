"""The YAML spec: its schema, its loading, and the language of its losses and constraints."""

from drocli.spec.algebra import (
    ONE,
    Maximum,
    Piece,
    Sum,
    Terms,
    as_added_maximum,
    comparisons,
    expand,
    linear_constraints,
    pieces_of,
    sum_terms,
)
from drocli.spec.expressions import Expression, ExpressionError, parse
from drocli.spec.loading import Mistakes, Override, SpecSource, checked_spec, parse_context, raw_spec
from drocli.spec.reference import described_keys, json_schema
from drocli.spec.schema import (
    DEFAULT_EXCESSES,
    AlphaSpec,
    BudgetSpec,
    Data,
    Derived,
    ForecastColumn,
    Interval,
    LimitSpec,
    ProblemSpec,
    RecourseSpec,
    Region,
    Spec,
)
from drocli.spec.values import MAX_MAGNITUDE
from drocli.spec.yaml_text import decode_text, read_yaml

__all__ = [
    "DEFAULT_EXCESSES",
    "MAX_MAGNITUDE",
    "ONE",
    "AlphaSpec",
    "BudgetSpec",
    "Data",
    "Derived",
    "Expression",
    "ExpressionError",
    "ForecastColumn",
    "Interval",
    "LimitSpec",
    "Maximum",
    "Mistakes",
    "Override",
    "Piece",
    "ProblemSpec",
    "RecourseSpec",
    "Region",
    "Spec",
    "SpecSource",
    "Sum",
    "Terms",
    "as_added_maximum",
    "checked_spec",
    "comparisons",
    "decode_text",
    "described_keys",
    "expand",
    "json_schema",
    "linear_constraints",
    "parse",
    "parse_context",
    "pieces_of",
    "raw_spec",
    "read_yaml",
    "sum_terms",
]

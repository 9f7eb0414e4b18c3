"""The YAML spec: its schema, overrides, expressions, and the models that it compiles to."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.spec.algebra import (
        ONE,
        Maximum,
        Piece,
        Sum,
        Terms,
        added,
        comparisons,
        expand,
        linear_rules,
        pieces_of,
        upright,
    )
    from drocli.spec.consistency import DEFAULT_EXCESSES
    from drocli.spec.context_option import parse_context
    from drocli.spec.expressions import Expression, ExpressionError, parse
    from drocli.spec.loading import Override, SpecSource, checked_spec, raw_spec
    from drocli.spec.mistakes import Mistakes
    from drocli.spec.reference import described_keys, json_schema
    from drocli.spec.schema import (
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
    from drocli.spec.values import LARGEST
    from drocli.spec.yaml_text import decode, read_yaml

_HOMES = {
    "AlphaSpec": "drocli.spec.schema",
    "BudgetSpec": "drocli.spec.schema",
    "DEFAULT_EXCESSES": "drocli.spec.consistency",
    "Data": "drocli.spec.schema",
    "Derived": "drocli.spec.schema",
    "Expression": "drocli.spec.expressions",
    "ExpressionError": "drocli.spec.expressions",
    "ForecastColumn": "drocli.spec.schema",
    "Interval": "drocli.spec.schema",
    "LARGEST": "drocli.spec.values",
    "LimitSpec": "drocli.spec.schema",
    "Maximum": "drocli.spec.algebra",
    "Mistakes": "drocli.spec.mistakes",
    "ONE": "drocli.spec.algebra",
    "Override": "drocli.spec.loading",
    "Piece": "drocli.spec.algebra",
    "ProblemSpec": "drocli.spec.schema",
    "RecourseSpec": "drocli.spec.schema",
    "Region": "drocli.spec.schema",
    "Spec": "drocli.spec.schema",
    "SpecSource": "drocli.spec.loading",
    "Sum": "drocli.spec.algebra",
    "Terms": "drocli.spec.algebra",
    "added": "drocli.spec.algebra",
    "checked_spec": "drocli.spec.loading",
    "comparisons": "drocli.spec.algebra",
    "decode": "drocli.spec.yaml_text",
    "described_keys": "drocli.spec.reference",
    "expand": "drocli.spec.algebra",
    "json_schema": "drocli.spec.reference",
    "linear_rules": "drocli.spec.algebra",
    "parse": "drocli.spec.expressions",
    "parse_context": "drocli.spec.context_option",
    "pieces_of": "drocli.spec.algebra",
    "raw_spec": "drocli.spec.loading",
    "read_yaml": "drocli.spec.yaml_text",
    "upright": "drocli.spec.algebra",
}
__all__ = [
    "DEFAULT_EXCESSES",
    "LARGEST",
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
    "added",
    "checked_spec",
    "comparisons",
    "decode",
    "described_keys",
    "expand",
    "json_schema",
    "linear_rules",
    "parse",
    "parse_context",
    "pieces_of",
    "raw_spec",
    "read_yaml",
    "upright",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)

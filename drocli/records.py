"""Data classes that cost little to define.

Python compiles each method of a data class when its module loads. With all six methods of a frozen one,
that takes a fifth of a small solve. So a record has only `__init__`, and mypy checks that it never changes.
"""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

Class = TypeVar("Class", bound=type)


def _described(instance: Any) -> str:
    values = ", ".join(f"{each.name}={getattr(instance, each.name)!r}" for each in fields(instance))
    return f"{type(instance).__name__}({values})"


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def record(kind: Class) -> Class:
    """A data class whose fields never change, and whose instances each equal only themselves."""
    # Without a docstring, `dataclass` would inspect the signature to write one.
    kind.__doc__ = kind.__doc__ or kind.__name__
    kind.__repr__ = _described  # type: ignore[assignment, method-assign]
    dataclass(eq=False, repr=False)(kind)
    return kind

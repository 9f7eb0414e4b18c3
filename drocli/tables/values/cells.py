"""A column once it is read as numbers, dates or categories."""

from dataclasses import dataclass
from functools import cached_property

from drocli.model import AnyArray, Flags
from drocli.tables.values.words import label_key, spelling_key


@dataclass(eq=False)
class Cells:
    """`missing` marks empty, n/a and infinite cells; `bad` any other cell that is not of this kind.

    Dates are local wall-clock times. Their `offsets`, where the source gives any, are seconds ahead of UTC.
    """

    values: AnyArray
    missing: Flags
    bad: Flags
    labels: tuple[str, ...] = ()
    offsets: AnyArray | None = None

    def code(self, text: str) -> int | None:
        """The place in `labels` of the category that this text names."""
        return self._codes.get(label_key(text) if self._is_yes_no else spelling_key(text))

    @cached_property
    def _is_yes_no(self) -> bool:
        return {label_key(label) for label in self.labels} <= {"0", "1"}

    @cached_property
    def _codes(self) -> dict[str, int]:
        key = label_key if self._is_yes_no else spelling_key
        return {key(label): code for code, label in enumerate(self.labels)}

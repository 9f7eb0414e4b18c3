"""What `batch` returns."""

from dataclasses import dataclass, field
from typing import Any

from drocli import __version__
from drocli.results.saving import FORMAT, fields


@dataclass(frozen=True)
class BatchRow:
    """`context` holds the row's own cells as text. A row that failed has only a `status` and a `message`."""

    context: dict[str, str]
    status: str
    decision: dict[str, float] | None
    certificate: float | None
    excess: float | None
    message: str

    def to_dict(self) -> dict[str, Any]:
        return fields(self, "context status decision certificate excess message")


@dataclass(frozen=True)
class BatchResult:
    """The decisions of `batch`.

    Attributes:
        rows: One for each context, in order, with `context`, `status`, `decision`, `certificate`, `excess`
            and `message`. The status is "optimal", "error", "infeasible", "unbounded" or "failed".
        warnings: What the command would warn of.
        version: The release of drotrimm.

    Example:
        >>> import drocli
        >>> sales = {"day": ["MON", "SAT", "MON", "SAT"], "bread": [10, 30, 12, 34]}
        >>> spec = {"features": ["day"], "ambiguity": {"alpha": "empirical"}}
        >>> [row] = drocli.batch(sales, spec, {"day": ["SAT"], "note": ["fair"]}, excess=0).rows
        >>> row.context, row.decision
        ({'day': 'SAT', 'note': 'fair'}, {'bread': 34.0})
    """

    rows: list[BatchRow] = field(repr=False)
    warnings: list[str]
    version: str = __version__

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT} | fields(self, "rows warnings version")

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
    rows: list[BatchRow] = field(repr=False)
    warnings: list[str]
    version: str = __version__

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT} | fields(self, "rows warnings version")

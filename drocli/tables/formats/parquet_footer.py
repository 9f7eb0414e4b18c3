"""Valid Parquet columns that polars refuses: times with an offset such as +05:30, and wide decimals.

The footer is rewritten so that polars reads them as UTC times and as raw bytes. `restore` then converts them.
"""

import base64
import re
import struct
from dataclasses import dataclass

import numpy as np
import polars as pl

from drocli.errors import InputError
from drocli.tables.columns import ArrayColumn, Column
from drocli.tables.formats.frames import zoned_column

_MOST_DIGITS = 38
_ARROW_TIMESTAMP = 10
_VARINT = rb"[\x80-\xff]*[\x00-\x7f]"
# A decimal's schema element in Thrift's compact form: its name, then the fields that make it a decimal
# (converted type, scale, precision), and optionally a field id and the logical type.
_DECIMAL = re.compile(
    rb"(?P<named>\x18[\x01-\x7f](?P<name>[^\x00-\x1f]+?))\x25\x0a\x15(?P<scale>%b)\x15(?P<digits>%b)"
    rb"(?:\x15%b)?(?:[\x1c\x2c]\x5c\x15%b\x15%b\x00\x00)?(?=\x00)" % ((_VARINT,) * 5)
)


def _unzigzag(varint: bytes) -> int:
    return sum((byte & 0x7F) << 7 * place for place, byte in enumerate(varint)) // 2


def _time_zones(arrow_schema: bytes) -> dict[str, str]:
    """The zone of each timestamp column, from the FlatBuffers message that Arrow writers add."""
    message = arrow_schema.removeprefix(b"\xff\xff\xff\xff")[4:]

    def number(form: str, at: int) -> int:
        return struct.unpack_from(form, message, at)[0]

    def field(table: int, slot: int) -> int:
        """Where a table's field is; 0 if it is absent."""
        layout = table - number("<i", table)
        offset = number("<H", layout + 4 + 2 * slot) if 4 + 2 * slot < number("<H", layout) else 0
        return offset and table + offset

    def follow(at: int) -> int:
        return at + number("<I", at)

    def text(at: int) -> str:
        start = follow(at) + 4
        return message[start : start + number("<I", start - 4)].decode()

    # Message.header, then Schema.fields. A Field has its name, type code and type in slots 0, 2 and 3.
    fields, zones = follow(field(follow(field(follow(0), 2)), 1)), {}
    for place in range(number("<I", fields)):
        column = follow(fields + 4 + 4 * place)
        if message[field(column, 2)] == _ARROW_TIMESTAMP and (zone := field(follow(field(column, 3)), 1)):
            zones[text(field(column, 0))] = text(zone)
    return zones


@dataclass(frozen=True)
class SimplifiedParquet:
    """The rewritten file, and what was taken out of it, by column."""

    data: bytes
    zones: dict[str, str]
    decimal_places: dict[str, int]

    def restore(self, name: str, series: pl.Series) -> pl.Series | Column:
        if series.name in self.decimal_places and series.dtype == pl.Binary:
            power = -self.decimal_places[series.name]
            digits = (None if each is None else int.from_bytes(each, signed=True) for each in series)
            return ArrayColumn(
                np.array([np.nan if each is None else float(f"{each}e{power}") for each in digits])
            )
        if not (zone := self.zones.get(series.name)):
            return series
        if offset := re.fullmatch(r"([-+])([0-9]{2}):?([0-9]{2})", zone):
            minutes = int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3]))
            return zoned_column(series.to_numpy() + np.timedelta64(minutes, "m"), series.to_numpy())
        try:
            return series.dt.convert_time_zone(zone)
        except pl.exceptions.PolarsError:
            raise InputError(
                f"{name}, column '{series.name}' has the unknown time zone {zone!r}.\n"
                "Save it with a zone such as Europe/Paris, or with an offset."
            ) from None


def simplify(data: bytes) -> SimplifiedParquet:
    start = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    places = {}

    def as_bytes(decimal: re.Match[bytes]) -> bytes:
        if _unzigzag(decimal["digits"]) <= _MOST_DIGITS:
            return decimal[0]
        places[decimal["name"].decode()] = _unzigzag(decimal["scale"])
        return decimal["named"]

    footer = _DECIMAL.sub(as_bytes, data[start:-8])
    # Without Arrow's copy of the schema, polars reads every zoned time as UTC.
    arrow = re.search(rb"ARROW:schema\x18%b([A-Za-z0-9+/=]+)" % _VARINT, footer)
    zones = _time_zones(base64.b64decode(arrow[1])) if arrow else {}
    footer = footer.replace(b"ARROW:schema", b"other:schema")
    return SimplifiedParquet(
        data[:start] + footer + struct.pack("<I", len(footer)) + data[-4:], zones, places
    )

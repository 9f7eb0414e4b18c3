"""Results as JSON. Each lists its fields by name, so that renaming one in the code cannot change a format."""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

FORMAT = 1


def fields(record: object, names: str, optional: str = "") -> dict[str, Any]:
    """The attributes `names`, in that order. Those also in `optional` are left out where they are None."""
    values = {name: _plain(getattr(record, name)) for name in names.split()}
    return {
        name: value for name, value in values.items() if value is not None or name not in optional.split()
    }


class Versions(Mapping[str, str]):
    """Libraries' versions by name. They are looked up only when read, which spares a run 20 ms."""

    def __init__(self, *libraries: str) -> None:
        self._libraries = libraries

    def __iter__(self) -> Iterator[str]:
        return iter(self._libraries)

    def __len__(self) -> int:
        return len(self._libraries)

    def __getitem__(self, library: str) -> str:
        if library not in self._libraries:
            raise KeyError(library)
        return _version_of(library)

    def __repr__(self) -> str:
        return repr(dict(self))


@cache
def _version_of(library: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "unknown"


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(each) for each in value]
    if isinstance(value, dict | Versions):
        return {key: _plain(each) for key, each in value.items()}
    return value.to_dict() if hasattr(value, "to_dict") else value

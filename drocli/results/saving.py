"""Results as JSON. Each lists its fields by name, so that renaming one in the code cannot change a format."""

from typing import Any

FORMAT = 1


def fields(record: object, names: str, optional: str = "") -> dict[str, Any]:
    """The attributes `names`, in that order. Those also in `optional` are left out where they are None."""
    values = {name: _plain(getattr(record, name)) for name in names.split()}
    return {
        name: value for name, value in values.items() if value is not None or name not in optional.split()
    }


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(each) for each in value]
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return value.to_dict() if hasattr(value, "to_dict") else value

"""For `init`: what question a table poses, judged from the names and the values of its columns."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.data.survey.findings import Survey
    from drocli.data.survey.surveying import survey

_HOMES = {"Survey": "drocli.data.survey.findings", "survey": "drocli.data.survey.surveying"}
__all__ = ["Survey", "survey"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)

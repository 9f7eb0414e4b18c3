"""What is fitted to the rows before a solve: forests and polynomials."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drocli.learning.categories import AlikeRows
    from drocli.learning.censoring import Survival, completed, evenly
    from drocli.learning.encoding import FeatureEncoder, commonest
    from drocli.learning.metric import points_of
    from drocli.learning.sell_outs import sell_out_remarks, short_share
    from drocli.learning.training_set import TrainingSet, in_canonical_order, model_without_rows

_HOMES = {
    "AlikeRows": "drocli.learning.categories",
    "FeatureEncoder": "drocli.learning.encoding",
    "Survival": "drocli.learning.censoring",
    "TrainingSet": "drocli.learning.training_set",
    "commonest": "drocli.learning.encoding",
    "completed": "drocli.learning.censoring",
    "evenly": "drocli.learning.censoring",
    "in_canonical_order": "drocli.learning.training_set",
    "model_without_rows": "drocli.learning.training_set",
    "points_of": "drocli.learning.metric",
    "sell_out_remarks": "drocli.learning.sell_outs",
    "short_share": "drocli.learning.sell_outs",
}
__all__ = [
    "AlikeRows",
    "FeatureEncoder",
    "Survival",
    "TrainingSet",
    "commonest",
    "completed",
    "evenly",
    "in_canonical_order",
    "model_without_rows",
    "points_of",
    "sell_out_remarks",
    "short_share",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(_HOMES[name]), name)

"""Whether a spec may hold the key `forecast`, and whether one asks for a forecast."""

from drocli.spec.schema import Spec

CAN_FORECAST = "forecast" in Spec.model_fields


def has_forecast(spec: Spec) -> bool:
    return getattr(spec, "forecast", None) not in (None, "none")

"""An order in plain words: the forecast, what drove it, and the margin on top."""

from collections.abc import Mapping


def explained(mean: float, drivers: Mapping[str, float], error: float, order: float | None) -> str:
    """`drivers` add up to the `mean`, and start with its base. `error` is the usual absolute one."""
    if error == 0:
        return "It has stopped selling, so the forecast is 0."
    (base, level), *others = drivers.items()
    least = 0.005 * max(abs(mean), error)
    effects = sorted((each for each in others if abs(each[1]) > least), key=lambda each: -abs(each[1]))
    parts = [f"{base} {_amount(level)}", *(f"{name} {_amount(value, '+')}" for name, value in effects[:4])]
    text = f"The forecast is {_amount(mean)} ({', '.join(parts) if effects else base})"
    text += f", and is usually off by {_amount(error)}."
    if order is None:
        return text
    margin = order - mean
    if margin < 0:
        return f"{text} At these costs and limits, the order is {_amount(-margin)} below it."
    return f"{text} At these costs, that calls for a safety margin of {_amount(margin)}."


def explained_from_stock(
    mean: float, drivers: Mapping[str, float], error: float, order: float, left: float
) -> str:
    """`left` is the stock that is expected to be there when the order arrives."""
    if left == 0:
        return explained(mean, drivers, error, order)
    margin = order + left - mean
    cover = (
        f"a safety margin of {_amount(margin)}"
        if margin >= 0
        else f"{_amount(-margin)} less than the forecast"
    )
    stock = (
        f"About {_amount(left)} should be in stock by then, so an order of {_amount(order)} leaves {cover}."
    )
    return f"{explained(mean, drivers, error, None)} {stock}"


def _amount(value: float, sign: str = "") -> str:
    return f"{value:{sign},.0f}" if abs(value) >= 100 else f"{value:{sign}.{3 if abs(value) >= 1 else 2}g}"

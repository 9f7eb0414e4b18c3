"""An order in plain words: the forecast, what drove it, which model led, and the margin on top."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from drocli.forecast.forecaster import Forecaster
from drocli.forecast.panel import Targets
from drocli.model import Floats

MAX_EFFECTS = 4


class Explanations:
    """One prediction of the targets: their `forecasts`, `remarks` for a planner, and what explains them.

    The drivers take further predictions, so they are worked out on first use.
    """

    def __init__(self, forecaster: Forecaster, targets: Targets) -> None:
        self._forecaster, self._targets = forecaster, targets
        self.forecasts, self._weights, self.remarks = forecaster.predict_with_details(targets)

    @cached_property
    def _drivers(self) -> dict[str, Floats]:
        return self._forecaster.drivers(self._targets, self.forecasts.mean)

    def drivers(self, target: int, outcome: int) -> dict[str, float]:
        """Named amounts that add up to the mean."""
        found = {name: float(each[target, outcome]) for name, each in self._drivers.items()}
        return {name: value for name, value in found.items() if not np.isnan(value)}

    def weights(self, target: int, outcome: int) -> dict[str, float]:
        """The models with a positive weight, the heaviest first."""
        weights = [(name, float(each[target, outcome])) for name, each in self._weights.items()]
        return dict(sorted((each for each in weights if each[1] > 0), key=lambda each: -each[1]))

    def text(
        self,
        target: int,
        outcome: int,
        error: float,
        order: float | None,
        left: float = 0.0,
        window: tuple[str, float] | None = None,
    ) -> str:
        """`error` is the usual absolute one, and `left` the stock expected when the order arrives.

        An order that must last several periods has a `window`: its last period, and the forecast of its
        total.
        """
        if error == 0 and window and window[1] > 0:
            return _window_text(*window, order, left)
        if error == 0:
            return "No sale is expected, so the forecast is 0."
        drivers = self.drivers(target, outcome)
        mean = sum(drivers.values())
        forecast = _drivers_text(drivers, error)
        sentences = [f"The forecast is {forecast}, and is usually off by {amount(error)}."]
        if weights := self.weights(target, outcome):
            name, weight = next(iter(weights.items()))
            sentences.append(f"The leading model is {name} ({weight:.0%} of the blend).")
        if window:
            sentences.append(_window_text(*window, order, left))
        elif order is not None:
            sentences.append(_margin_text(mean, order, left))
        return " ".join(sentences)


def _drivers_text(drivers: Mapping[str, float], error: float) -> str:
    """The mean, then its base and largest effects. The amounts add up as they are printed."""
    (base, level), *others = drivers.items()
    mean = sum(drivers.values())
    size = max(abs(mean), error, *map(abs, drivers.values()))
    digits = max(0, 2 - int(np.floor(np.log10(size))))
    effects = sorted((each for each in others if abs(each[1]) > 0.01 * size), key=lambda each: -abs(each[1]))
    shown = {name: round(value, digits) for name, value in effects[:MAX_EFFECTS]}
    rest = round(mean, digits) - round(level, digits) - sum(shown.values())
    if abs(rest) > 1.5 * 10.0**-digits:
        shown["other"] = rest
    first = round(mean, digits) - sum(shown.values())
    parts = [f"{base} {first + 0.0:,.{digits}f}"]
    parts += [f"{name} {each:+,.{digits}f}" for name, each in shown.items()]
    return f"{round(mean, digits) + 0.0:,.{digits}f} ({', '.join(parts) if shown else base})"


def _window_text(until: str, total: float, order: float | None, left: float) -> str:
    text = (
        f"From its arrival to {until}, before the next order can arrive, about {amount(total)} should sell."
    )
    return text if order is None else f"{text} {_margin_text(total, order, left)}"


def _margin_text(mean: float, order: float, left: float) -> str:
    margin = order + left - mean
    if left:
        cover = f"a safety margin of {amount(margin)}"
        cover = cover if margin >= 0 else f"{amount(-margin)} less than the forecast"
        stock = f"About {amount(abs(left))} should be {'in stock' if left > 0 else 'owed'} by then"
        return f"{stock}, so an order of {amount(order)} leaves {cover}."
    if margin < 0:
        return f"At these costs and limits, the order is {amount(-margin)} below it."
    return f"At these costs, that calls for a safety margin of {amount(margin)}."


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.{3 if abs(value) >= 1 else 2}g}"


def feature_effects(
    forecaster: Forecaster, targets: Targets, mean: Floats, features: list[int], recent: int | None
) -> tuple[Floats, dict[str, Floats]]:
    """The mean with every feature at its usual value, and each feature's part of the way to `mean`.

    The features take today's values one at a time, in their order and in reverse. The mean of the two steps
    estimates the Shapley value, and the parts add up exactly.
    """
    if not features:
        return mean, {}
    usual, count = _usual_values(forecaster, targets, features, recent), len(features)
    given = [features[:k] for k in range(count)] + [features[k:] for k in range(1, count)]
    known = [np.where(np.isin(np.arange(usual.shape[1]), each), targets.known, usual) for each in given]
    stacked = replace(targets.take(np.tile(np.arange(len(targets)), len(known))), known=np.vstack(known))
    means = forecaster.predict(stacked).mean.reshape(len(known), len(targets), -1)
    forwards = np.array([*means[:count], mean])
    backwards = np.array([mean, *means[count:], means[0]])
    effects = (np.diff(forwards, axis=0) - np.diff(backwards, axis=0)) / 2
    names = (forecaster.panel.dataset.features[j].name for j in features)
    return means[0], dict(zip(names, effects, strict=True))


def _usual_values(
    forecaster: Forecaster, targets: Targets, features: list[int], recent: int | None
) -> Floats:
    """Each series' most frequent category or flag, or its median amount in the `recent` rows."""
    dataset, usual = forecaster.panel.dataset, targets.known.copy()
    series, index = np.unique(targets.series, return_inverse=True)
    for j in features:
        found = []
        for column in (dataset.series[each].columns[j] for each in series):
            values, counts = np.unique(column, return_counts=True)
            is_coded = dataset.features[j].labels is not None or len(values) <= 2
            latest = column[-recent:] if recent else column
            found.append(values[counts.argmax()] if is_coded else np.median(latest))
        usual[:, j] = np.array(found)[index]
    return usual

"""`forecast: auto`: a blend of models for all series, with a last guard on what it may forecast."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from drocli.errors import DrotrimmError, InputError
from drocli.forecast.blend import Blend
from drocli.forecast.closures import OPEN, OUT_OF_SEASON, SHUT_HOLIDAY
from drocli.forecast.explanation import feature_effects
from drocli.forecast.forecaster import FEWEST_ERRORS, Forecaster, too_short
from drocli.forecast.known import KnownFeatures
from drocli.forecast.models import MODELS
from drocli.forecast.models.own_rows import RecentQuantiles, recent_quantiles
from drocli.forecast.panel import Panel, Targets
from drocli.forecast.predictors import PredictorMaker, Predictors
from drocli.forecast.scenarios import MODEL_SCORES, OF_RANKS, SCORES, Forecasts, moments, with_tails
from drocli.learning import Survival
from drocli.model import Flags, Floats, Ints
from drocli.parallel import Runner

LINES_AT_ONCE = 25_000
# With fewer negative values than this share, they are returns of goods and count as no sale.
SIGNED_SHARE = 0.05
FILLING_ROUNDS, MOST_FILLING_ROWS = 3, 10_000
# As multiples of the most that a line has sold: an order past the first is not believed, and no scenario
# passes the second. Features, such as a promotion, may raise both by the third.
GUARD, CEILING, WITH_FEATURES = 2.0, 2.5, 4.0


@dataclass(eq=False)
class _Prediction:
    """A row for each line of each target. `fell_back` marks those that the guard took from their own rows."""

    rows: Predictors
    quantiles: Floats
    weights: Floats
    fell_back: Flags


class AutoForecaster(Forecaster):
    """`features` are the places of the dataset's features that are known in advance.

    The models see demand that is never negative: the outcome plus its line's shift, with sell-outs filled in.
    """

    neighbourhood = OF_RANKS

    def __init__(self, panel: Panel, span: range, features: list[int], critical_ratio: float) -> None:
        super().__init__(panel, span)
        self._features, self._critical_ratio = features, critical_ratio
        self._known = KnownFeatures(panel, features, self.trains)
        self._blends: dict[int, Blend] = {}
        self._too_few: dict[int, int] = {}
        values = panel.by_line(np.where(panel.outliers[:, None], np.nan, panel.outcomes), np.nan)
        self._shift = _shifts(values[:, span.start : span.stop])
        self._demand = np.maximum(values + self._shift[:, None], 0.0)
        self._largest = np.fmax.accumulate(self._demand.astype(np.float32), axis=1)
        sold_out = np.flatnonzero(panel.sold_out)
        sales = self._demand[self._cells(sold_out)]
        self._demand[self._cells(sold_out)] = np.where(sales > 0, sales, np.nan)
        self._maker = PredictorMaker(panel, self._demand, span, self._known)
        sold_out = sold_out[(sales.reshape(-1, panel.width) > 0).any(axis=1)]
        if len(sold_out) and len(self.sample):
            self._fill(sold_out, self.sample[:: -(-len(self.sample) // MOST_FILLING_ROWS)])

    def _cells(self, places: Ints) -> tuple[Ints, Ints]:
        panel = self.panel
        return panel.lines(panel.series[places]), panel.periods[places].repeat(panel.width)

    def _fill(self, sold_out: Ints, sample: Ints) -> None:
        """Replace sold-out sales by the mean demand beyond them. That moves the level, so repeat it."""
        panel, places = self.panel, np.concatenate([sold_out, sample])
        sales, count = self._demand[self._cells(places)], len(sold_out) * panel.width
        censored = panel.sold_out[places].repeat(panel.width)
        for _ in range(FILLING_ROUNDS):
            rows = self._maker.of(panel.past(places))
            deviation = rows.deviation(rows.base)
            errors = ((sales - rows.base) / deviation).clip(max=SCORES[-1])
            usable = ~rows.closed & ~np.isnan(errors)
            learns, fills = np.flatnonzero(usable[count:]) + count, np.flatnonzero(usable[:count])
            if not len(learns):
                return
            filled = sales[:count].copy()
            beyond = Survival(errors[learns], censored[learns]).mean_beyond(errors[fills])
            wanted = rows.base[fills] + deviation[fills] * beyond
            filled[fills] = wanted.clip(sales[fills], GUARD * sales[fills])
            self._demand[self._cells(sold_out)] = filled
            self._maker = PredictorMaker(panel, self._demand, self.span, self._known)

    def fit(self, reaches: list[int], runner: Runner) -> None:
        for message in self._warnings():
            runner.warn(message)
        for reach in sorted(set(reaches) - {*self._blends, *self._too_few}):
            places, targets = self.examples(reach)
            rows, demand = self._maker.of(targets), self._demand[self._cells(places)]
            usable = np.flatnonzero(~rows.closed & ~np.isnan(demand))
            if len(usable) < FEWEST_ERRORS:
                self._too_few[reach] = len(usable)
                continue
            imputed = self._known.imputed[places].repeat(self.panel.width)[usable]
            self._blends[reach] = Blend(
                rows.take(usable), demand[usable], imputed, self._critical_ratio, runner
            )

    def _warnings(self) -> list[str]:
        dataset, counts = self.panel.dataset, self._known.hidden.sum(axis=0)
        found = [
            f"{dataset.features[j].name} is recorded only in periods with a sale, so it would give the "
            f"demand away. It is left out for {counts[j]:,} of {len(dataset.series):,} series, which often "
            "sell nothing. To use it, give those periods a row with the true value."
            for j in np.flatnonzero(counts)
        ]
        if dataset.regions and not self._maker.holidays:
            found.append("data.holidays plays no part, since it needs dates that are at most a week apart.")
        return found

    def validated(self, reach: int) -> Ints:
        first = self._blends[reach].cuts[0] if reach in self._blends else 0
        return np.flatnonzero(self.panel.periods[self.sample] >= first)

    def _predictions(self, targets: Targets) -> list[tuple[Ints, _Prediction]]:
        """In parts, each with its targets' places."""
        found = []
        for reach in np.unique(targets.reaches).tolist():
            if reach not in self._blends:
                raise too_short(self.panel, self._too_few[reach], 2**reach // 2 + 1)
            index = np.flatnonzero(targets.reaches == reach)
            for part in np.array_split(index, 1 + len(index) * self.panel.width // LINES_AT_ONCE):
                rows = self._maker.of(targets.take(part))
                found.append((part, self._guarded(rows, *self._blends[reach].predict(rows))))
        return found

    def _guarded(self, rows: Predictors, quantiles: Floats, weights: Floats) -> _Prediction:
        """A forecast far beyond anything that the line has sold gives way to the line's own rows."""
        past = rows.past
        largest = np.fmax(self._largest[past.lines, past.origins.clip(0)], rows.base)
        largest *= WITH_FEATURES if self._features else 1.0
        ordered = min(ndtr(MODEL_SCORES).searchsorted(self._critical_ratio), MODEL_SCORES.searchsorted(1.6))
        fell_back = ~(quantiles[:, ordered] <= GUARD * largest) & ~rows.closed
        if fell_back.any():
            [quantiles[fell_back]] = recent_quantiles(rows.take(fell_back))
            weights[fell_back] = [model is RecentQuantiles for model in MODELS.values()]
        quantiles = with_tails(quantiles, 0.5 * rows.deviation(rows.base)).clip(0, CEILING * largest[:, None])
        quantiles -= self._shift[past.lines, None]
        quantiles[rows.closed] = weights[rows.closed] = 0.0
        return _Prediction(rows, quantiles, weights, fell_back)

    def predict(self, targets: Targets) -> Forecasts:
        quantiles = np.zeros((len(targets), self.panel.width, len(SCORES)))
        for part, found in self._predictions(targets):
            quantiles[part] = found.quantiles.reshape(len(part), self.panel.width, -1)
        return self.described(targets.series, *moments(quantiles), quantiles)

    def refusals(self, targets: Targets) -> dict[int, DrotrimmError]:
        panel = self.panel
        starts = panel.periods[panel.firsts[targets.series]]
        return {
            place: InputError(
                f"there is no history before {panel.axis.text(targets.periods[place])} to forecast from.\n"
                f"Ask for a {panel.axis.noun} after {panel.axis.text(starts[place])}."
            )
            for place in np.flatnonzero(targets.origins < starts).tolist()
        }

    def weights(self, targets: Targets) -> dict[str, Floats]:
        weights = np.zeros((len(targets), self.panel.width, len(MODELS)))
        for part, found in self._predictions(targets):
            weights[part] = found.weights.reshape(len(part), self.panel.width, -1)
        return dict(zip(MODELS, np.moveaxis(weights, 2, 0), strict=True))

    def drivers(self, targets: Targets) -> dict[str, Floats]:
        """The level, then each pattern's factor in turn, then the features. The rest is the models' own."""
        axis, patterns, rows = self.panel.axis, self._maker.patterns, self._maker.of(targets)
        lines, amount = rows.past.lines, rows.level * ~rows.closed
        parts = {"recent level": amount - self._shift[lines] * ~rows.closed}
        factors = {
            "weekday" if axis.noun == "day" else "hour and weekday": (axis.has_weekdays, patterns.weekday),
            "time of year": (patterns.has_seasons, patterns.season),
            "public holiday": (self._maker.holidays, patterns.holiday),
        }
        for name, (applies, factor) in factors.items():
            if applies:
                parts[name] = amount * (factor(lines, rows.periods) - 1)
                amount = amount + parts[name]
        parts = {name: each.reshape(len(targets), -1) for name, each in parts.items()}
        usual, effects = feature_effects(self, targets, self._features, axis.windows.medium)
        parts["trend and season"] = usual - np.sum(list(parts.values()), axis=0)
        return {name: parts.get(name, 0 * usual) + effects.get(name, 0.0) for name in parts | effects}

    def remarks(self, targets: Targets) -> list[list[str]]:
        found, panel = super().remarks(targets), self.panel
        for part, prediction in self._predictions(targets):
            for row in np.flatnonzero(prediction.rows.closed | prediction.fell_back).tolist():
                place, outcome = divmod(row, panel.width)
                found[part[place]].insert(0, self._remark(prediction, row, panel.names[outcome]))
        return [list(dict.fromkeys(each)) for each in found]

    def _remark(self, prediction: _Prediction, row: int, name: str) -> str:
        axis, rows = self.panel.axis, prediction.rows
        closure, last_sale = rows.closure[row], int(rows.past.last_sale[row])
        period = rows.periods[row : row + 1]
        if prediction.fell_back[row]:
            return f"the forecast of {name} was far beyond its past, so its own recent rows are used instead"
        if closure == OPEN or rows.past.closed[row]:
            since = f"since {axis.text(last_sale)}" if last_sale >= 0 else "so far"
            return f"{name} has been 0 {since}, and is taken to stay 0"
        if closure == OUT_OF_SEASON:
            return f"{name} has never sold at this time of year, and is taken to be out of season"
        if closure == SHUT_HOLIDAY and (holidays := self._maker.holidays):
            holiday = holidays.names[holidays.nearest(rows.past.lines[row : row + 1], period)[0][0]]
            return f"{name} had no sale on earlier holidays like {holiday}, so it is taken to be shut"
        when = axis.times(period).astype("datetime64[s]")[0].item()
        hour = f" at {when:%H:%M}" * (axis.noun != "day")
        return f"{name} has no sales on {when:%A}s{hour}, so it is taken to be shut"


def _shifts(values: Floats) -> Floats:
    """For a line that is often negative, enough to lift it well clear of 0."""
    seen = ~np.isnan(values)
    signed = (values < 0).sum(axis=1) > SIGNED_SHARE * seen.sum(axis=1)
    low, high = values.min(axis=1, where=seen, initial=0.0), values.max(axis=1, where=seen, initial=0.0)
    return np.where(signed, high - 2 * low, 0.0)

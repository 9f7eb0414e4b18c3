"""`forecast: auto`: a blend of models for all series, with a last guard on what it may forecast."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from drocli.errors import DrotrimmError, InputError
from drocli.forecast.auto.blend import Blend
from drocli.forecast.auto.closures import OPEN, OUT_OF_SEASON, SHUT_HOLIDAY
from drocli.forecast.auto.features import FeatureBuilder, Features, KnownFeatures
from drocli.forecast.auto.models import MODELS, RecentQuantiles, recent_quantiles
from drocli.forecast.explanation import feature_effects
from drocli.forecast.forecaster import MIN_ERRORS, Forecaster, Remarks, first_horizon, too_little_history
from drocli.forecast.panel import Panel, Targets
from drocli.forecast.scenarios import MODEL_SCORES, OF_RANKS, SCORES, Forecasts, moments, with_tails
from drocli.learning import KaplanMeier
from drocli.model import Flags, Floats, Ints
from drocli.parallel import Runner

MAX_BATCH_ROWS = 25_000
# With fewer negative values than this share, they are returns of goods and count as no sale.
SIGNED_SHARE = 0.05
IMPUTATION_ROUNDS, MAX_IMPUTATION_ROWS = 3, 10_000
# As multiples of the most that an item has sold: the largest order believed, and the largest scenario.
MAX_ORDER_FACTOR, MAX_SCENARIO_FACTOR = 2.0, 2.5
# Features, such as a promotion, may raise both by this factor.
FEATURES_FACTOR = 4.0
# Far ahead, days share a forecast within this many weeks, and this range of the seasonal index's logarithm.
ALIKE_WEEKS, ALIKE_SEASONS = 8, 0.3


@dataclass(eq=False)
class _Prediction:
    """A row for each item of each target. `fell_back` marks those that the guard took from their own rows."""

    rows: Features
    quantiles: Floats
    weights: Floats
    fell_back: Flags


class AutoForecaster(Forecaster):
    """`features` are the positions of the dataset's features that are known in advance.

    The models see demand that is never negative: the outcome plus its item's offset, with sell-outs
    imputed.
    """

    neighbourhood = OF_RANKS

    def __init__(self, panel: Panel, span: range, features: list[int], critical_ratio: float) -> None:
        super().__init__(panel, span)
        self._features, self._critical_ratio = features, critical_ratio
        self._known = KnownFeatures(panel, features, self.is_training)
        self._blends: dict[int, Blend] = {}
        self._too_few: dict[int, int] = {}
        values = panel.by_item(np.where(panel.outliers[:, None], np.nan, panel.outcomes), np.nan)
        self._offset = _offsets(values[:, span.start : span.stop])
        self._demand = np.maximum(values + self._offset[:, None], 0.0)
        self._largest = np.fmax.accumulate(self._demand.astype(np.float32), axis=1)
        sold_out = np.flatnonzero(panel.sold_out)
        sales = self._demand[self._cells(sold_out)]
        self._demand[self._cells(sold_out)] = np.where(sales > 0, sales, np.nan)
        self._builder = FeatureBuilder(panel, self._demand, span, self._known)
        sold_out = sold_out[(sales.reshape(-1, panel.n_outcomes) > 0).any(axis=1)]
        if len(sold_out) and len(self.sample):
            self._impute_sell_outs(sold_out, self.sample[:: -(-len(self.sample) // MAX_IMPUTATION_ROWS)])

    def _cells(self, positions: Ints) -> tuple[Ints, Ints]:
        panel = self.panel
        return panel.items(panel.series[positions]), panel.periods[positions].repeat(panel.n_outcomes)

    def _impute_sell_outs(self, sold_out: Ints, sample: Ints) -> None:
        """Replace sold-out sales by the expected demand given them. That moves the level, so repeat it."""
        panel, positions = self.panel, np.concatenate([sold_out, sample])
        sales, count = self._demand[self._cells(positions)], len(sold_out) * panel.n_outcomes
        censored = panel.sold_out[positions].repeat(panel.n_outcomes)
        for _ in range(IMPUTATION_ROUNDS):
            rows = self._builder.transform(panel.targets_for_rows(positions))
            deviation = rows.deviation(rows.baseline)
            errors = ((sales - rows.baseline) / deviation).clip(max=SCORES[-1])
            usable = ~rows.closed & ~np.isnan(errors)
            train = np.flatnonzero(usable[count:]) + count
            to_impute = np.flatnonzero(usable[:count])
            if not len(train):
                return
            filled = sales[:count].copy()
            beyond = KaplanMeier(errors[train], censored[train]).mean_beyond(errors[to_impute])
            wanted = rows.baseline[to_impute] + deviation[to_impute] * beyond
            filled[to_impute] = wanted.clip(sales[to_impute], MAX_ORDER_FACTOR * sales[to_impute])
            self._demand[self._cells(sold_out)] = filled
            self._builder = FeatureBuilder(panel, self._demand, self.span, self._known)

    def fit(self, groups: list[int], runner: Runner) -> None:
        for message in self._warnings():
            runner.warn(message)
        for group in sorted(set(groups) - {*self._blends, *self._too_few}):
            positions, targets = self.sample, self.training_targets(group)
            rows = self._builder.transform(targets)
            demand = self._demand[self._cells(positions)]
            usable = np.flatnonzero(~rows.closed & ~np.isnan(demand))
            if len(usable) < MIN_ERRORS:
                self._too_few[group] = len(usable)
                continue
            imputed = self._known.imputed[positions].repeat(self.panel.n_outcomes)[usable]
            rows, demand = rows.take(usable), demand[usable]
            self._blends[group] = Blend(rows, demand, imputed, self._critical_ratio, runner)

    def _warnings(self) -> list[str]:
        dataset, counts = self.panel.dataset, self._known.hidden.sum(axis=0)
        found = [
            f"{dataset.features[j].name} is recorded only in periods with a sale, so it would give the "
            f"demand away. It is left out for {counts[j]:,} of {len(dataset.series):,} series, which often "
            "sell nothing. To use it, give those periods a row with the true value."
            for j in np.flatnonzero(counts)
        ]
        if dataset.regions and not self._builder.holidays:
            found.append("data.holidays plays no part, since it needs dates that are at most a week apart.")
        return found

    def validation_rows(self, group: int) -> Ints:
        first = self._blends[group].cutoffs[0] if group in self._blends else 0
        return np.flatnonzero(self.panel.periods[self.sample] >= first)

    def _predictions(self, targets: Targets) -> list[tuple[Ints, _Prediction]]:
        """The blend's predictions, in batches of one horizon group, each with its targets' positions."""
        found = []
        for group in np.unique(targets.horizon_groups).tolist():
            if group not in self._blends:
                raise too_little_history(self.panel, self._too_few[group], first_horizon(group))
            index = np.flatnonzero(targets.horizon_groups == group)
            for part in np.array_split(index, 1 + len(index) * self.panel.n_outcomes // MAX_BATCH_ROWS):
                rows = self._builder.transform(targets.take(part))
                found.append((part, self._guarded(rows, *self._blends[group].predict(rows))))
        return found

    def _guarded(self, rows: Features, quantiles: Floats, weights: Floats) -> _Prediction:
        """A forecast far beyond anything that the item has sold gives way to the item's own rows."""
        past = rows.past
        largest = np.fmax(self._largest[past.items, past.origins.clip(0)], rows.baseline)
        largest *= FEATURES_FACTOR if self._features else 1.0
        ordered = min(ndtr(MODEL_SCORES).searchsorted(self._critical_ratio), MODEL_SCORES.searchsorted(1.6))
        fell_back = ~(quantiles[:, ordered] <= MAX_ORDER_FACTOR * largest) & ~rows.closed
        if fell_back.any():
            [quantiles[fell_back]] = recent_quantiles(rows.take(fell_back))
            weights[fell_back] = [model is RecentQuantiles for model in MODELS]
        quantiles = with_tails(quantiles, 0.5 * rows.deviation(rows.baseline))
        quantiles = quantiles.clip(0, MAX_SCENARIO_FACTOR * largest[:, None])
        quantiles -= self._offset[past.items, None]
        quantiles[rows.closed] = weights[rows.closed] = 0.0
        return _Prediction(rows, quantiles, weights, fell_back)

    def predict(self, targets: Targets) -> Forecasts:
        return self._forecasts(targets, self._predictions(targets))

    def predict_far(self, targets: Targets) -> Forecasts:
        """From one origin, days with the same weekday, features and closure and a like season are alike.

        The first of them is forecast, and the others are that times the ratio of their seasonal indices.
        """
        panel, builder, items, periods = self.panel, self._builder, targets.series, targets.periods
        if not panel.calendar.has_weekdays or self._offset.any():
            return self.predict(targets)
        season = (
            np.ones(len(items))
            * builder.patterns.holiday(items, periods)
            * builder.patterns.season(items, periods)
        )
        week, months = panel.windows.cycle, (periods - targets.origins) // (ALIKE_WEEKS * panel.windows.cycle)
        keys = [
            items,
            targets.origins,
            targets.horizon_groups,
            periods % week,
            months,
            builder.closures.at(items, periods),
        ]
        keys += [(np.log(season.clip(1e-6)) / ALIKE_SEASONS).round(), *targets.known[:, self._features].T]
        order = np.lexsort(keys)
        is_first = np.append(True, np.diff(np.array(keys)[:, order]).any(axis=0))
        firsts, alike = order[is_first], (is_first.cumsum() - 1)[order.argsort()]
        found, ratio = (
            self.predict(targets.take(firsts)).take(alike),
            (season / season[firsts][alike].clip(1e-300))[:, None],
        )
        return replace(
            found,
            mean=found.mean * ratio,
            spread=found.spread * ratio,
            quantiles=found.quantiles * ratio[:, :, None],
        )

    def predict_with_details(self, targets: Targets) -> tuple[Forecasts, dict[str, Floats], Remarks]:
        panel, predictions = self.panel, self._predictions(targets)
        weights = np.zeros((len(targets), panel.n_outcomes, len(MODELS)))
        remarks = self._history_remarks(targets)
        for part, prediction in predictions:
            weights[part] = prediction.weights.reshape(len(part), panel.n_outcomes, -1)
            for row in np.flatnonzero(prediction.rows.closed | prediction.fell_back).tolist():
                position, outcome = divmod(row, panel.n_outcomes)
                remarks[part[position]].insert(0, self._remark(prediction, row, panel.names[outcome]))
        by_name = {model.name: weights[:, :, k] for k, model in enumerate(MODELS)}
        return self._forecasts(targets, predictions), by_name, remarks

    def _forecasts(self, targets: Targets, predictions: list[tuple[Ints, _Prediction]]) -> Forecasts:
        quantiles = np.zeros((len(targets), self.panel.n_outcomes, len(SCORES)))
        for part, prediction in predictions:
            quantiles[part] = prediction.quantiles.reshape(len(part), self.panel.n_outcomes, -1)
        return self.as_forecasts(targets.series, *moments(quantiles), quantiles)

    def refusals(self, targets: Targets) -> dict[int, DrotrimmError]:
        calendar, starts = self.panel.calendar, self.panel.periods[self.panel.first_rows[targets.series]]
        return {
            target: InputError(
                f"there is no history before {calendar.text(targets.periods[target])} to forecast from.\n"
                f"Ask for a {calendar.noun} after {calendar.text(starts[target])}."
            )
            for target in np.flatnonzero(targets.origins < starts).tolist()
        }

    def drivers(self, targets: Targets, mean: Floats) -> dict[str, Floats]:
        """The level, then each seasonal index in turn, then the features. The rest is the models' own."""
        calendar = self.panel.calendar
        patterns = self._builder.patterns
        rows = self._builder.transform(targets)
        items, amount = rows.past.items, rows.level * ~rows.closed
        parts = {"recent level": amount - self._offset[items] * ~rows.closed}
        factors = {
            "weekday" if calendar.noun == "day" else "hour and weekday": (
                calendar.has_weekdays,
                patterns.weekday,
            ),
            "time of year": (patterns.has_seasons, patterns.season),
            "public holiday": (self._builder.holidays, patterns.holiday),
        }
        for name, (applies, factor) in factors.items():
            if applies:
                parts[name] = amount * (factor(items, rows.periods) - 1)
                amount = amount + parts[name]
        parts = {name: each.reshape(len(targets), -1) for name, each in parts.items()}
        usual, effects = feature_effects(self, targets, mean, self._features, self.panel.windows.medium)
        parts["trend and season"] = usual - np.sum(list(parts.values()), axis=0)
        return {name: parts.get(name, 0 * usual) + effects.get(name, 0.0) for name in parts | effects}

    def _remark(self, prediction: _Prediction, row: int, name: str) -> str:
        calendar, rows = self.panel.calendar, prediction.rows
        closure, last_sale = rows.closure[row], int(rows.past.last_sale[row])
        period = rows.periods[row : row + 1]
        if prediction.fell_back[row]:
            return f"the forecast of {name} was far beyond its past, so its own recent rows are used instead"
        if closure == OPEN or rows.past.closed[row]:
            since = f"since {calendar.text(last_sale)}" if last_sale >= 0 else "so far"
            return f"{name} has been 0 {since}, and is taken to stay 0"
        if closure == OUT_OF_SEASON:
            return f"{name} has never sold at this time of year, and is taken to be out of season"
        if closure == SHUT_HOLIDAY and (holidays := self._builder.holidays):
            holiday = holidays.names[holidays.nearest(rows.past.items[row : row + 1], period)[0][0]]
            return f"{name} had no sale on earlier holidays like {holiday}, so it is taken to be shut"
        when = calendar.times(period).astype("datetime64[s]")[0].item()
        hour = "" if calendar.noun == "day" else f" at {when:%H:%M}"
        return f"{name} has no sales on {when:%A}s{hour}, so it is taken to be shut"


def _offsets(values: Floats) -> Floats:
    """For an item that is often negative, enough to lift it well clear of 0."""
    seen = ~np.isnan(values)
    signed = (values < 0).sum(axis=1) > SIGNED_SHARE * seen.sum(axis=1)
    low = values.min(axis=1, where=seen, initial=0.0)
    high = values.max(axis=1, where=seen, initial=0.0)
    return np.where(signed, high - 2 * low, 0.0)

"""The rows that resemble a context in its categories and flags, where those clearly matter to the outcome.

A category matters if a two-sample test finds its outcomes' level or spread far from the other categories'.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.data import Feature, Series
from drocli.errors import listing
from drocli.model import AnyArray, Contexts, Flags, Floats, Ints, reciprocal

# With fewer rows of its own, a category has none to spare for matching the numeric features as well.
ROWS_TO_ADJUST = 20
MAX_CACHED_CELLS = 20_000_000

# A clear difference is large, in standard deviations within the two groups, and unlikely to be chance.
MIN_EFFECT_SIZE = 1.0
SIGNIFICANCE_LEVEL = 0.005
# Ranks prove little about one or two rows. Those must lie wholly apart, by this many standard errors.
SEPARATED_Z = 5.0
# Standard errors that suffice among a part of the rows, once the whole table has shown the difference.
CONFIRMING_Z = 2.0


def normal_scores(values: Floats) -> Floats:
    """Each column's ranks on the scale of a normal distribution, so that outliers weigh little."""
    scores = np.empty_like(values)
    for j, column in enumerate(values.T):
        _, positions, counts = np.unique(column, return_inverse=True, return_counts=True)
        share = (counts.cumsum() - counts / 2) / len(column)
        # Tukey's approximation of the normal quantile.
        scores[:, j] = (4.91 * (share**0.14 - (1 - share) ** 0.14))[positions]
    return scores


@dataclass(eq=False)
class Moments:
    """Sufficient statistics of some groups of rows, each of shape (groups, measures).

    `sums` stacks the count, the sum and the sum of squares; `extremes` the maximum and minus the
    minimum.
    """

    sums: Floats
    extremes: Floats

    @staticmethod
    def by_code(values: Floats, codes: Ints) -> "Moments":
        """A group for each code that occurs, in their order."""
        counts = np.bincount(codes)
        starts = (counts.cumsum() - counts)[counts > 0]
        values = values[codes.argsort(kind="stable")]
        return Moments(
            np.add.reduceat(np.array([np.ones_like(values), values, values**2]), starts, axis=1),
            np.maximum.reduceat(np.array([values, -values]), starts, axis=1),
        )

    @property
    def counts(self) -> Floats:
        return self.sums[0, :, 0]

    def take(self, groups: AnyArray) -> "Moments":
        return Moments(self.sums[:, groups], self.extremes[:, groups])

    def merged(self) -> "Moments":
        return Moments(self.sums.sum(axis=1, keepdims=True), self.extremes.max(axis=1, keepdims=True))

    def with_total(self) -> "Moments":
        """These groups, and a last one that holds them all."""
        total = self.merged()
        return Moments(np.hstack([self.sums, total.sums]), np.hstack([self.extremes, total.extremes]))

    def t_test(self, others: "Moments") -> tuple[Floats, Floats]:
        """The gap between the means as Cohen's d and as a z score, each of shape (groups, measures)."""
        (count, total, squares), (other_count, other_total, other_squares) = self.sums, others.sums
        gap = np.abs(total / count - other_total / other_count)
        within = squares - total**2 / count + (other_squares - other_total**2 / other_count)
        freedom = count + other_count - 2
        divisor = np.maximum(freedom, 1)
        size = gap / np.sqrt(np.maximum(within / divisor, 1e-4))
        student = size**2 / (1 / count + 1 / other_count)
        # Student's statistic as a normal one.
        return size, np.sqrt(freedom * np.log1p(student / divisor))

    def is_separated_from(self, others: "Moments") -> Flags:
        """Where all of one group's values lie above all of the other's."""
        return (self.extremes + others.extremes[::-1]).min(axis=0) < 0


def clear_differences(
    own: Moments, others: Moments, plain: slice, ranked: slice, suspected: Flags
) -> tuple[Floats, float]:
    """The z score of one group against each of the others, and against them all; 0 where it is not clear.

    `plain` and `ranked` pick the measures of each kind. `suspected` marks the groups that already
    differed in the whole table.
    """
    others = others.with_total()
    size, errors = own.t_test(others)
    by_rank, measures = errors[:, ranked], ranked.stop - ranked.start
    needed = np.full(len(errors), _critical_z(len(suspected) * measures))
    needed[-1] = CONFIRMING_Z if suspected.all() else _critical_z(measures)
    needed[:-1][suspected] = CONFIRMING_Z
    large = (size[:, ranked] >= MIN_EFFECT_SIZE) & (by_rank >= needed[:, None])
    apart = own.is_separated_from(others) & (errors >= SEPARATED_Z)
    evidence = np.maximum((by_rank * large).max(axis=1), (errors * apart)[:, plain].max(axis=1))
    return evidence[:-1], float(evidence[-1])


def _critical_z(comparisons: int) -> float:
    """The z score that the largest of so many seldom reaches by chance (Bonferroni's bound)."""
    return math.sqrt(2 * math.log(comparisons / SIGNIFICANCE_LEVEL))


@dataclass(eq=False)
class Contrast:
    """For each code of a feature: whether the context names it, and whether its rows are alike."""

    feature: int
    named: Flags
    alike: Flags
    strength: float


@dataclass(eq=False)
class AlikeRows:
    """The positions of the rows like the context, a mask of the `others`, and the reasons for the split."""

    index: Ints
    others: Flags
    outcomes: Floats
    contrasts: tuple[Contrast, ...]


class CategoryScreen:
    """Splits the rows by the clearest difference, then looks for another among those that are left.

    A flag is a numeric feature with two values, of which one is 0.
    """

    def __init__(self, features: tuple[Feature, ...], series: Series) -> None:
        self.features, self.series = features, series
        self._flags = {
            j: values
            for j, column in enumerate(series.columns)
            if features[j].labels is None and (values := _flag_values(column))
        }
        self.codes = {
            j: (column != 0 if j in self._flags else column).astype(np.intp)
            for j, column in enumerate(series.columns)
            if j in self._flags or features[j].labels is not None
        }
        self._answers: dict[tuple[bytes, ...], tuple[AlikeRows | None, list[Contrast]]] = {}
        self._root: _Subset | None = None
        self.cached_cells = 0

    def alike(self, context: Contexts) -> AlikeRows | None:
        """None if no category that the context names clearly differs from the others."""
        return self._answer(context)[0]

    def contrasts(self, context: Contexts) -> list[Contrast]:
        """The differences that are clear in the whole table, and those that split it further."""
        return self._answer(context)[1] if self.codes else []

    def _answer(self, context: Contexts) -> tuple[AlikeRows | None, list[Contrast]]:
        named = self._named(context)
        key = tuple(named.values())
        if (answer := self._answers.get(key)) is None:
            subset = root = self._whole_table()
            clear = {j: each for j, own in named.items() if (each := root.contrast(j, own, root))}
            while found := [each for j, own in named.items() if (each := subset.contrast(j, own, root))]:
                clearest = max(found, key=lambda each: round(each.strength, 6))
                subset, clear[clearest.feature] = subset.narrowed(clearest), clearest
                del named[clearest.feature]
            alike = None if subset is root else subset.alike_rows
            answer = self._answers[key] = alike, list(clear.values())
            self.cached_cells += 50 + sum(map(len, key))
        return answer

    def describe(self, feature: int, codes: Flags) -> str:
        labels = self.features[feature].labels or [f"{value:g}" for value in self._flags[feature]]
        return f"{self.features[feature].name} = {listing((labels[c] for c in np.flatnonzero(codes)), 6)}"

    def _named(self, context: Contexts) -> dict[int, bytes]:
        """The codes that the context allows, as keys for the caches."""
        named = {j: context.allowed[j][0].tobytes() for j in self.codes if j not in self._flags}
        for j, values in self._flags.items():
            named[j] = bytes(bool(context.low[0, j] <= each <= context.high[0, j]) for each in values)
        return named

    def _whole_table(self) -> "_Subset":
        root = self._root
        if root is None or self.cached_cells > MAX_CACHED_CELLS + 10 * self.series.outcomes.size:
            self.cached_cells, self._answers = 0, {}
            root = self._root = _Subset(self, np.arange(len(self.series)), ())
        return root


class _Subset:
    """Some of the rows, with the tests that were run on them cached."""

    def __init__(self, screen: CategoryScreen, index: Ints, contrasts: tuple[Contrast, ...]) -> None:
        self._screen, self._index, self._contrasts = screen, index, contrasts
        self._moments: dict[int, tuple[Ints, Moments]] = {}
        self._found: dict[tuple[int, bytes], Contrast | None] = {}
        self._narrower: dict[Contrast, _Subset] = {}
        screen.cached_cells += len(screen.series) // 8 + 5 * len(index) * screen.series.outcomes.shape[1]

    @cached_property
    def alike_rows(self) -> AlikeRows:
        others = np.ones(len(self._screen.series), dtype=bool)
        others[self._index] = False
        return AlikeRows(self._index, others, self._screen.series.outcomes[self._index], self._contrasts)

    def narrowed(self, contrast: Contrast) -> "_Subset":
        if contrast not in self._narrower:
            index = self._index[contrast.alike[self._screen.codes[contrast.feature][self._index]]]
            self._narrower[contrast] = _Subset(self._screen, index, (*self._contrasts, contrast))
        return self._narrower[contrast]

    def contrast(self, feature: int, named: bytes, root: "_Subset") -> Contrast | None:
        if (feature, named) not in self._found:
            earlier = None if self is root else root.contrast(feature, named, root)
            self._found[feature, named] = self._compare(feature, np.frombuffer(named, dtype=bool), earlier)
        return self._found[feature, named]

    def _compare(self, feature: int, named: Flags, earlier: Contrast | None) -> Contrast | None:
        """The named codes against the others, if they differ. `earlier` is the whole table's answer."""
        if named.all() or not named.any():
            return None
        present, moments = self._moments_by(feature)
        own = named[present]
        if own.all() or not own.any():
            return None
        inside, rest = moments.take(own).merged(), moments.take(~own)
        outcomes = self._screen.series.outcomes.shape[1]
        end = self._measures.shape[1] if inside.counts[0] >= ROWS_TO_ADJUST else 3 * outcomes
        suspected = np.zeros(len(rest.counts), bool) if earlier is None else ~earlier.alike[present[~own]]
        each, together = clear_differences(inside, rest, slice(outcomes), slice(outcomes, end), suspected)
        if not together and not each.any():
            return None
        alike, counts = named.copy(), rest.counts
        # Where only a few categories stand out, as a weekend does, the others are still worth borrowing.
        if not together and 2 * counts[each > 0].sum() < counts.sum():
            alike[:] = True
            alike[present[~own][each > 0]] = False
        return Contrast(feature, named, alike, float(max(together, each.max())))

    def _moments_by(self, feature: int) -> tuple[Ints, Moments]:
        if feature not in self._moments:
            codes = self._screen.codes[feature][self._index]
            present = np.flatnonzero(np.bincount(codes))
            self._moments[feature] = present, Moments.by_code(self._measures, codes)
        return self._moments[feature]

    @cached_property
    def _measures(self) -> Floats:
        """The columns to test: the outcomes, then normal scores of them, their spread and residuals."""
        series = self._screen.series
        levels = _standardised(series.outcomes[self._index])
        measures = [levels, np.abs(levels - np.median(levels, axis=0))]
        numeric = [each[self._index] for j, each in enumerate(series.columns) if j not in self._screen.codes]
        if numeric and len(levels) >= max(2 * ROWS_TO_ADJUST, 5 * len(numeric)):
            terms = _standardised(np.column_stack(numeric))
            measures.append(levels - terms @ np.linalg.lstsq(terms, levels, rcond=1e-9)[0])
        # Rounded, so that a change of unit breaks no tie.
        return np.hstack([levels, normal_scores(np.hstack(measures).round(8))])


def _standardised(values: Floats) -> Floats:
    return (values - values.mean(axis=0)) * reciprocal(values.std(axis=0) * (np.ptp(values, axis=0) > 0))


def _flag_values(column: Floats) -> tuple[float, float] | None:
    if len(set(column[:16].tolist())) > 2:
        return None
    raised = column[column != 0]
    return (0.0, float(raised[0])) if 0 < len(raised) < len(column) and not np.ptp(raised) else None

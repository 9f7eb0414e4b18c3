"""The rows that resemble a context in its categories and flags, where those clearly matter to the outcome."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drocli.data import Feature, Series
from drocli.errors import listing
from drocli.learning.contrast import Moments, clear_differences, normal_scores
from drocli.model import Contexts, Flags, Floats, Ints, reciprocal

# With fewer rows of its own, a category has none to spare for matching the numeric features as well.
ROWS_TO_ADJUST = 20
MOST_CACHED_CELLS = 20_000_000


@dataclass(eq=False)
class Contrast:
    """For each code of a feature: whether the context names it, and whether its rows are alike."""

    feature: int
    named: Flags
    alike: Flags
    strength: float


@dataclass(eq=False)
class AlikeRows:
    """`index` and `others` split the training set. `contrasts` are what split it."""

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
        self._root: _Pool | None = None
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
            pool = root = self._whole_table()
            clear = {j: each for j, own in named.items() if (each := root.contrast(j, own, root))}
            while found := [each for j, own in named.items() if (each := pool.contrast(j, own, root))]:
                clearest = max(found, key=lambda each: round(each.strength, 6))
                pool, clear[clearest.feature] = pool.narrowed(clearest), clearest
                del named[clearest.feature]
            answer = self._answers[key] = None if pool is root else pool.alike_rows, list(clear.values())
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

    def _whole_table(self) -> "_Pool":
        root = self._root
        if root is None or self.cached_cells > MOST_CACHED_CELLS + 10 * self.series.outcomes.size:
            self.cached_cells, self._answers = 0, {}
            root = self._root = _Pool(self, np.arange(len(self.series)), ())
        return root


class _Pool:
    """Some of the rows, with what has been found out about them."""

    def __init__(self, screen: CategoryScreen, index: Ints, contrasts: tuple[Contrast, ...]) -> None:
        self._screen, self._index, self._contrasts = screen, index, contrasts
        self._moments: dict[int, tuple[Ints, Moments]] = {}
        self._found: dict[tuple[int, bytes], Contrast | None] = {}
        self._narrower: dict[Contrast, _Pool] = {}
        screen.cached_cells += len(screen.series) // 8 + 5 * len(index) * screen.series.outcomes.shape[1]

    @cached_property
    def alike_rows(self) -> AlikeRows:
        others = np.ones(len(self._screen.series), dtype=bool)
        others[self._index] = False
        return AlikeRows(self._index, others, self._screen.series.outcomes[self._index], self._contrasts)

    def narrowed(self, contrast: Contrast) -> "_Pool":
        if contrast not in self._narrower:
            index = self._index[contrast.alike[self._screen.codes[contrast.feature][self._index]]]
            self._narrower[contrast] = _Pool(self._screen, index, (*self._contrasts, contrast))
        return self._narrower[contrast]

    def contrast(self, feature: int, named: bytes, root: "_Pool") -> Contrast | None:
        if (feature, named) not in self._found:
            earlier = None if self is root else root.contrast(feature, named, root)
            self._found[feature, named] = self._compare(feature, np.frombuffer(named, dtype=bool), earlier)
        return self._found[feature, named]

    def _compare(self, feature: int, named: Flags, earlier: Contrast | None) -> Contrast | None:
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
            self._moments[feature] = (
                np.flatnonzero(np.bincount(codes)),
                Moments.by_code(self._measures, codes),
            )
        return self._moments[feature]

    @cached_property
    def _measures(self) -> Floats:
        """The outcomes; and ranked, their levels, their swings, and what numeric features leave of them."""
        series = self._screen.series
        levels = _standard(series.outcomes[self._index])
        measures = [levels, np.abs(levels - np.median(levels, axis=0))]
        numeric = [
            column[self._index] for j, column in enumerate(series.columns) if j not in self._screen.codes
        ]
        if numeric and len(levels) >= max(2 * ROWS_TO_ADJUST, 5 * len(numeric)):
            terms = _standard(np.column_stack(numeric))
            measures.append(levels - terms @ np.linalg.lstsq(terms, levels, rcond=1e-9)[0])
        # Rounded, so that a change of unit breaks no tie.
        return np.hstack([levels, normal_scores(np.hstack(measures).round(8))])


def _standard(values: Floats) -> Floats:
    return (values - values.mean(axis=0)) * reciprocal(values.std(axis=0) * (np.ptp(values, axis=0) > 0))


def _flag_values(column: Floats) -> tuple[float, float] | None:
    if len(set(column[:16].tolist())) > 2:
        return None
    raised = column[column != 0]
    return (0.0, float(raised[0])) if 0 < len(raised) < len(column) and not np.ptp(raised) else None

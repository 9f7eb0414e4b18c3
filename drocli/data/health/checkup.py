"""Every check, in the order in which a user should attend to them."""

from collections.abc import Iterator

from drocli.catalogue import problem_type_named
from drocli.data.health import dates, drift, duplicates, far_values, holes, markets
from drocli.data.health.subject import Subject


def health_warnings(subject: Subject) -> Iterator[str]:
    """Each check gives at most a few warnings, however many cells are at fault."""
    problem = problem_type_named(subject.spec.problem.type)
    yield from holes.shortened_history(subject)
    yield from duplicates.duplicated_rows(subject)
    yield from dates.stray_date(subject)
    yield from dates.empty_stretch(subject)
    jumps = markets.price_jumps(subject) if problem.decides_weights or subject.spec.data.prices else {}
    yield from list(jumps.values())[: far_values.MOST_COLUMNS]
    yield from far_values.far_values(subject, skipped=jumps)
    if problem.decides_weights:
        yield from markets.single_asset(subject)
        yield from markets.other_scales(subject)
    if problem.decides_orders:
        yield from far_values.returned_goods(subject)
    if not (problem.decides_weights or subject.spec.data.prices or subject.spec.forecasts):
        yield from drift.ignored_drift(subject)

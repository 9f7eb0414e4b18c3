"""`data.holidays`: which country or region each series is in, and that region's public holidays."""

from datetime import date
from functools import lru_cache

from drocli.errors import InputError, listing, shown
from drocli.tables import Table


def holiday_regions(table: Table, key: str, rows: list[int]) -> list[str]:
    """The region of each series that begins in one of these rows. `key` is a region, or their column."""
    if not table.has(key):
        return [_checked_region(key, "data.holidays", ", or name a column of such codes")] * len(rows)
    name = table.find(key)
    return [_checked_region(table.text(name, row), table.where(name, row), "") for row in rows]


def _checked_region(text: str, location: str, alternative: str) -> str:
    from holidays import list_supported_countries

    country, _, part = text.strip().partition("-")
    if (parts := list_supported_countries().get(country.upper())) is None:
        raise InputError(
            f"{location}: {shown(text)} is no country with known holidays.\n"
            f"Give an ISO code, such as US, GB or DE-BW{alternative}."
        )
    spelled = {each.casefold(): each for each in parts}
    if part and part.casefold() not in spelled:
        choices = f", or add one of {listing(parts, 60)}" if parts else ""
        raise InputError(
            f"{location}: {country} has no region {shown(part)}.\nWrite {country} alone{choices}."
        )
    return "-".join(filter(None, [country.upper(), spelled.get(part.casefold())]))


@lru_cache(maxsize=256)
def holiday_calendar(region: str, years: frozenset[int]) -> dict[date, str]:
    """Holidays' names by date, in order. They are in English in any locale, so that all runs agree."""
    from holidays import country_holidays

    country, _, part = region.partition("-")
    years = frozenset(year for year in years if date.min.year < year < date.max.year)
    calendar = country_holidays(country, subdiv=part or None, years=years, language="en_US")
    return {day: calendar.get_list(day)[0] for day in sorted(calendar)}

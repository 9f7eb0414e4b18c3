"""The failures that a user can act on, each with its exit code."""

from collections.abc import Iterable


class DrotrimmError(Exception):
    """A failure whose message names the cause and the remedy."""

    exit_code = 2
    status = "error"


class InputError(DrotrimmError):
    """Bad usage, spec or data."""


class ParameterError(InputError):
    """The values of one decision's parameters are missing, or make no valid problem."""


class SearchLimitError(InputError):
    """A search for whole numbers ran out of steps. Unlike other input errors, tuning never skips it."""


class InfeasibleError(DrotrimmError):
    """No decision meets the constraints, or no distribution fits the budget."""

    exit_code = 3
    status = "infeasible"


class UnmetLimitError(InfeasibleError):
    """No decision meets `problem.limits` at this budget. A smaller budget may allow one.

    `nearest` may hold the decision that comes nearest to them, then its certificate and its excess.
    """

    nearest: list[float] | None = None


class UnboundedError(DrotrimmError):
    """The cost falls without limit."""

    exit_code = 3
    status = "unbounded"


class SolverError(DrotrimmError):
    """The solver failed, or its answer failed the check."""

    exit_code = 4
    status = "failed"


def near_match(name: str, known: Iterable[str]) -> str:
    """A question that offers the nearest known name, and a space; or nothing, if none is near."""
    import difflib

    folded = {each.casefold(): each for each in map(str, known)}
    key = str(name).casefold()
    close = difflib.get_close_matches(key, folded, n=1) or [
        each for each in folded if len(each) > 2 and key.startswith(each)
    ]
    return f"Did you mean '{folded[close[0]]}'? " if close else ""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = [str(each) for each in known]
    return near_match(name, names).strip() or (f"Choose from: {listing(names)}." if names else "Remove it.")


def listing(names: Iterable[str], most: int = 12) -> str:
    every = list(names)
    rest = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + rest


def shown(value: object, most: int = 60) -> str:
    """A user's value, quoted and cut short, for a message."""
    if value is None:
        return "an empty value"
    if isinstance(value, dict | list):
        return "a map" if isinstance(value, dict) else "a list"
    text = str(value)
    return f"'{text if len(text) <= most else text[: most - 3] + '...'}'"

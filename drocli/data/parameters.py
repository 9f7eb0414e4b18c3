"""Where the values of a spec's parameters come from: its context, the data, or a table of contexts."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from drocli.errors import InputError, ParameterError, listing, near_match, shown
from drocli.model import Flags, Floats
from drocli.names import Names
from drocli.parallel import Runner
from drocli.problems import spec_at
from drocli.spec import MAX_MAGNITUDE, Mistakes, ProblemSpec, Spec, parameters_in
from drocli.tables import Table, parse_number

ROWS_TRIED = 20


def with_parameters_resolved(spec: Spec, tables: list[Table], mistakes: Mistakes, runner: Runner) -> Spec:
    """The spec with numbers for its parameters in `context`, and with usual values typed into `problem`.

    Every decision types in its own. The usual ones give the problem its shape, and serve in tuning for a
    parameter that the data has no column for. They are the context's, or else the medians in the first of
    `tables` that has the column.
    """
    names, context = spec.parameters or [], dict(spec.context)
    _check_names(spec, mistakes, runner)
    for name in (name for name in names if name in context):
        number = parse_number(str(context[name]))
        if number is None or not abs(number) < MAX_MAGNITUDE:
            mistakes.add(("context", name), f"{shown(name)} is a parameter, so it takes one number.")
        else:
            context[name] = number
    mistakes.check()
    spec = spec.changed(context=context)
    columns = [np.array([context[name]]) if name in context else _column(name, tables) for name in names]
    usual = np.array([np.quantile(each, 0.5, method="lower") if len(each) else np.nan for each in columns])
    errors = []
    for values in _candidates(usual, columns, np.array([name in context for name in names])):
        try:
            return spec_at(spec, values.tolist(), replace(mistakes, found=[])).with_usual(usual.tolist())
        except ParameterError as error:
            errors.append(error)
    raise errors[0]


def _check_names(spec: Spec, mistakes: Mistakes, runner: Runner) -> None:
    problem, names = spec.problem, spec.parameters or []
    later = problem.recourse.decisions if problem.recourse else []
    keys = [*spec.data.group_by, *spec.data.derive]
    taken = Names([*(problem.outcomes or []), *(problem.decisions or []), *later, *keys], "name")
    for index, name in enumerate(names):
        if name in taken:
            cause = f"{shown(name)} is already an outcome, a decision, a group or a derived feature."
            mistakes.add(("parameters", index), f"{cause} Give the parameter a name of its own.")
    if problem.carries_stock or problem.shared_limits:
        raise InputError(WITH_STOCK)
    used = set(parameters_in(spec.varying, names))
    if unused := [name for name in names if name not in used]:
        runner.warn(f"no key under problem uses {listing(unused)}, though parameters lists it.")


WITH_STOCK = "parameters cannot be used with stock.\nGive each series' costs as columns of the stock file."


def _column(name: str, tables: list[Table]) -> Floats:
    """The numbers in the first table that has any under this name."""
    for table in (each for each in tables if each.has(name)):
        with suppress(InputError):
            values = table.numbers(name).values
            if len(values := values[np.abs(values) < MAX_MAGNITUDE]):
                return values
    return np.zeros(0)


def _candidates(usual: Floats, columns: list[Floats], fixed: Flags) -> Iterator[Floats]:
    """Values to try until some make a valid problem, so that a wrong row fails alone."""
    rising = np.arange(1.0, len(usual) + 1)
    stand_ins = [np.full(len(usual), each) for each in (0.5, 1.0, -1.0, 1e9)] + [rising, rising[::-1]]
    for stand_in in stand_ins if np.isnan(usual).any() else stand_ins[:1]:
        yield np.where(np.isnan(usual), stand_in, usual)
    for row in range(min(ROWS_TRIED, max(map(len, columns)))):
        yield np.array([each[row % len(each)] if len(each) else 0.5 for each in columns])
    for stand_in in [] if fixed.all() else stand_ins:
        yield np.where(fixed, usual, stand_in)


def parameter_columns(table: Table, spec: Spec) -> list[str]:
    """The parameters that have their own value in each row of the data."""
    return [name for name in spec.parameters or [] if len(_column(name, [table]))]


def context_values(spec: Spec) -> Floats:
    """Each parameter's value in the spec's context, or NaN."""
    return np.array([spec.context.get(name, np.nan) for name in spec.parameters or []], dtype=float)


def require_values(spec: Spec, columns: Iterable[str], table: str, asked: Names, runner: Runner) -> None:
    """A parameter that is not among the `columns` of this `table` takes the context's value, or is refused.

    `asked` are the names that came with the command. The spec's own context may be some other day's.
    """
    given = Names(columns, "column")
    for name in (name for name in spec.parameters or [] if name not in given):
        absent = f"{table} has no column of numbers for the parameter {shown(name)}"
        if name not in spec.context:
            hint = near_match(name, given.names)
            raise InputError(f"{absent}.\n{hint}Add it, or give one value for all rows with --context.")
        if name not in asked:
            runner.warn(f"{absent}, so every row takes the spec's value.")


def check_tuning_values(spec: Spec, data: Table, runner: Runner) -> None:
    """Tuning decides past rows, so it needs their parameters, or a value to stand for them."""
    own = parameter_columns(data, spec)
    for name, value in zip(spec.parameters or [], spec.usual, strict=True):
        absent = f"{data.name} has no past values of the parameter {shown(name)} to tune with"
        if name not in own and np.isnan(value):
            raise InputError(f"{absent}.\nAdd the column, or give a usual value in the context, or a budget.")
        if name not in own and name not in spec.context:
            runner.warn(f"{absent}, so tuning takes {value:g}, the median of the first contexts.")


def warn_of_problem_keys(contexts: Table, spec: Spec, runner: Runner) -> None:
    """A column such as `holding` looks as if it set that key for its row."""
    own, keys = (
        Names([*spec.known_in_advance, *(spec.problem.outcomes or [])], "column"),
        Names(ProblemSpec.model_fields, "key"),
    )
    for name in contexts.names:
        if name in keys and name not in own and keys.spelled(name) != "type":
            runner.warn(
                f"the column {shown(name)} of {contexts.name} does not set problem.{keys.spelled(name)}. "
                f"For that, write `parameters: [{name}]`, and `{keys.spelled(name)}: {name}` under problem."
            )

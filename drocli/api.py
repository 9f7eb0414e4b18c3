"""The Python API. It prints nothing: warnings are in each result, and failures are DrotrimmError."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from drocli.data import Request, request_from, split_key
from drocli.errors import InputError, shown
from drocli.parallel import Runner
from drocli.policy import backtest as backtesting
from drocli.policy import batch as batching
from drocli.policy import solve as solving
from drocli.policy.schedule import Schedule
from drocli.policy.scores import BacktestResult
from drocli.policy.stock_backtest import StockBacktest
from drocli.results import BatchResult, PlanResult, Result
from drocli.spec import Override, SpecSource

Context = Mapping[str, Any] | str | Sequence[float] | float | None
Overrides = Mapping[str, Any] | None


def _native(value: Any) -> Any:
    """NumPy's numbers and arrays as Python's own."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _request(
    spec: SpecSource, context: Context, overrides: Overrides, excess: float | None = None
) -> Request:
    settings = [Override(split_key(key), value, "overrides") for key, value in (overrides or {}).items()]
    return request_from(spec, settings, {"excess": excess}, _native(context))


def _runner(jobs: int | None, cluster: str | None) -> Runner:
    jobs = _native(jobs)
    if jobs is not None and not (isinstance(jobs, int) and jobs > 0):
        raise InputError(f"jobs={shown(jobs)} is not allowed.\nUse 1 or more, or None for all cores.")
    return Runner(jobs, cluster)


def solve(
    data: Any,
    spec: SpecSource = None,
    *,
    context: Context = None,
    excess: float | None = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> Result:
    """Decide for one context, with a bound on the expected cost and the distribution that reaches it.

    Args:
        data: The past rows: a path, a pandas or polars frame, or a dict of columns.
        spec: The problem and its settings: the path of a YAML file, or a dict. Keys left out take defaults.
        context: Today's features: a dict, a list of values in the features' order, or text as for
            `--context`. It is laid over the spec's context.
        excess: The budget above its minimum. If neither this nor the spec gives a budget, one is tuned.
        overrides: Dotted spec keys and their values, as for `--set`: `{"problem.holding": 2}`.
        jobs: The number of local worker processes. None uses all cores, and 1 starts none.
        cluster: The address of a Dask scheduler to work on instead.

    Returns:
        A `Result`, with the `decision`, its `certificate` and the `worst_case`.

    Raises:
        InputError: The data, the spec or an argument is wrong.
        InfeasibleError: No decision meets the constraints, or the budget is below its minimum.
        UnboundedError: The cost falls without limit.
        SolverError: The solver failed, or its answer failed the check.

    Example:
        The three hot days sold 50, 60 and 55. An order of 60 leaves 5 over on average.

        >>> import drocli
        >>> sales = {"heat": [10, 12, 14, 26, 28, 30], "ice": [20, 24, 22, 50, 60, 55]}
        >>> spec = {"problem": {"outcomes": ["ice"], "backorder": 4}, "ambiguity": {"alpha": 0.5}}
        >>> result = drocli.solve(sales, spec, context={"heat": 28}, excess=0)
        >>> result.decision, round(result.certificate, 6)
        ({'ice': 60.0}, 5.0)
    """
    return solving.solve(data, _request(spec, context, overrides, excess), _runner(jobs, cluster))[1]


def tune(
    data: Any,
    spec: SpecSource = None,
    *,
    context: Context = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> Result:
    """Choose the budget on held-out rows, then solve. A budget in the spec plays no part.

    Args:
        data: The past rows: a path, a pandas or polars frame, or a dict of columns.
        spec: The problem and its settings: the path of a YAML file, or a dict. Keys left out take defaults.
            Its `tune` section sets the candidates, the resamples and the seed.
        context: Today's features: a dict, a list of values in the features' order, or text as for
            `--context`. It is laid over the spec's context.
        overrides: Dotted spec keys and their values, as for `--set`: `{"problem.holding": 2}`.
        jobs: The number of local worker processes. None uses all cores, and 1 starts none.
        cluster: The address of a Dask scheduler to work on instead.

    Returns:
        A `Result` whose `tuning` lists every candidate. If none is reliable, the most reliable is used and
        nothing is raised: check `tuning.reliable`.

    Raises:
        InputError: The data, the spec or an argument is wrong.
        InfeasibleError: No decision meets the constraints, or the budget is below its minimum.
        UnboundedError: The cost falls without limit.
        SolverError: The solver failed, or its answer failed the check.

    Example:
        >>> import drocli
        >>> sales = {"heat": list(range(40)), "ice": [20 + day + 7 * day % 11 for day in range(40)]}
        >>> spec = {"problem": {"outcomes": ["ice"]}, "tune": {"excess": [0, 0.1, 1], "resamples": 20}}
        >>> result = drocli.tune(sales, spec, context={"heat": 25})
        >>> [each.excess for each in result.tuning.candidates], result.tuning.reliable
        ([0.0, 0.1, 1.0], True)
    """
    return solving.solve(data, _request(spec, context, overrides), _runner(jobs, cluster), tune=True)[1]


def batch(
    data: Any,
    spec: SpecSource = None,
    contexts: Any = None,
    *,
    context: Context = None,
    excess: float | None = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> BatchResult:
    """Decide for each row of a table of contexts.

    Args:
        data: The past rows: a path, a pandas or polars frame, or a dict of columns.
        spec: The problem and its settings: the path of a YAML file, or a dict. Keys left out take defaults.
        contexts: A table, in any form that `data` takes, with one context a row.
        context: Values for the features that `contexts` has no column for, in any form that `solve` takes.
        excess: The budget above its minimum. If neither this nor the spec gives a budget, one is tuned.
        overrides: Dotted spec keys and their values, as for `--set`: `{"problem.holding": 2}`.
        jobs: The number of local worker processes. None uses all cores, and 1 starts none.
        cluster: The address of a Dask scheduler to work on instead.

    Returns:
        A `BatchResult`, whose `rows` are in the order of `contexts`. A row that fails raises nothing: check
        its `status` and `message`.

    Raises:
        InputError: The data, the spec, an argument or the table of contexts as a whole is wrong.
        DrotrimmError: Tuning failed, for any reason that `tune` lists, or the workers were lost.

    Example:
        >>> import drocli
        >>> sales = {"heat": [10, 12, 14, 26, 28, 30], "ice": [20, 24, 22, 50, 60, 55]}
        >>> spec = {"problem": {"outcomes": ["ice"], "backorder": 4}, "ambiguity": {"alpha": 0.5}}
        >>> result = drocli.batch(sales, spec, {"heat": [12, 28, "warm"]}, excess=0)
        >>> [(row.status, row.decision) for row in result.rows]
        [('optimal', {'ice': 24.0}), ('optimal', {'ice': 60.0}), ('error', None)]
    """
    if contexts is None:
        raise InputError("batch needs a table of contexts.\nPass it as contexts=.")
    runner = _runner(jobs, cluster)
    parts = batching.batch(data, _request(spec, context, overrides, excess), contexts, runner).parts()
    return BatchResult([row for rows in parts for row in rows], runner.warnings)


def plan(
    data: Any,
    spec: SpecSource = None,
    *,
    ahead: int = 1,
    contexts: Any = None,
    stock: Any = None,
    orders: Any = None,
    excess: float | None = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> PlanResult:
    """Decide the next order for every series in the table.

    Args:
        data: The past rows: a path, a pandas or polars frame, or a dict of columns.
        spec: The problem and its settings: the path of a YAML file, or a dict. Keys left out take defaults.
        ahead: The number of periods to plan.
        contexts: A table of what is known of those periods, by time and optionally by group. A feature that
            it does not give is left out of the fit, with a warning.
        stock: A table with a row for each series: the group columns, `on_hand`, `due_1`, ... and its terms.
        orders: A table of purchase orders: the group columns, `ordered`, `due`, `received` and `quantity`.
        excess: The budget above its minimum. If neither this nor the spec gives a budget, one is tuned.
        overrides: Dotted spec keys and their values, as for `--set`: `{"problem.holding": 2}`.
        jobs: The number of local worker processes. None uses all cores, and 1 starts none.
        cluster: The address of a Dask scheduler to work on instead.

    Returns:
        A `PlanResult`. A series that fails raises nothing: check each row's `status` and `message`.

    Raises:
        InputError: The data, the spec, an argument or one of the other tables as a whole is wrong.
        InfeasibleError: Even the smallest orders break a shared limit.
        DrotrimmError: Tuning failed, for any reason that `tune` lists, or the workers were lost.

    Example:
        Five are sold every week. Of the 12 on hand, 2 are left when the order arrives in the third week.

        >>> import drocli
        >>> sales = {"week": list(range(1, 41)), "tea": [5] * 40}
        >>> problem = {"outcomes": ["tea"], "integer": True, "lead_time": 2}
        >>> spec = {"problem": problem, "forecast": "auto", "data": {"time": "week"}}
        >>> [(row.time, row.decision) for row in drocli.plan(sales, spec, stock={"on_hand": [12]}).rows]
        [('41', {'tea': 3.0})]
    """
    from drocli.policy import plan as planning

    request = _request(spec, None, overrides, excess)
    return planning.plan(data, request, _native(ahead), contexts, stock, _runner(jobs, cluster), orders)[1]


def backtest(
    data: Any,
    spec: SpecSource = None,
    *,
    test: float = 0.25,
    refit: int | str | None = None,
    window: int | None = None,
    rebalance: int | None = None,
    methods: Sequence[str] | None = None,
    stock: Any = None,
    orders: Any = None,
    excess: float | None = None,
    overrides: Overrides = None,
    jobs: int | None = None,
    cluster: str | None = None,
) -> BacktestResult | StockBacktest:
    """Decide each of the last rows from earlier rows only, and compare methods on what then happened.

    Args:
        data: The past rows: a path, a pandas or polars frame, or a dict of columns.
        spec: The problem and its settings: the path of a YAML file, or a dict. Keys left out take defaults.
        test: The last share of each series to decide, above 0 and below 1.
        refit: The number of rows between fits, or "never" for one fit. None makes four fits in all.
        window: Fit on only this many of the latest rows. None fits on all earlier rows.
        rebalance: Trade a portfolio only every so many rows, and let its weights drift between.
        methods: The names of the methods to compare. None takes the spec's method and the usual baselines.
            "pooled", which ignores the features, always runs; with stock, "cover" does.
        stock: A table with each series' own terms, as for `plan`.
        orders: A table of purchase orders: the group columns, `ordered`, `due`, `received` and `quantity`.
        excess: The budget above its minimum. If neither this nor the spec gives a budget, one is tuned.
        overrides: Dotted spec keys and their values, as for `--set`: `{"problem.holding": 2}`.
        jobs: The number of local worker processes. None uses all cores, and 1 starts none.
        cluster: The address of a Dask scheduler to work on instead.

    Returns:
        A `BacktestResult`, with a score for each method. With stock or a lead time, a `StockBacktest`, whose
        scores also hold the holding cost, lost sales, fill rate and mean stock.

    Raises:
        InputError: The data, the spec or an argument is wrong.
        InfeasibleError: No decision meets the constraints, or the budget is below its minimum.
        UnboundedError: The cost falls without limit.
        SolverError: The solver failed, or its answer failed the check.

    Example:
        Ignoring the heat means ordering 50 every day, which leaves 30 over on every second day.

        >>> import drocli
        >>> sales = {"heat": [10, 30] * 20, "ice": [20, 50] * 20}
        >>> spec = {"problem": {"outcomes": ["ice"], "holding": 1, "backorder": 4}, "features": ["heat"]}
        >>> result = drocli.backtest(sales, spec, methods=["drotrimm"], excess=0)
        >>> {name: round(score.cost, 6) for name, score in result.methods.items()}
        {'drotrimm': 0.0, 'pooled': 15.0}
    """
    request = _request(spec, None, overrides, excess)
    schedule = Schedule(_native(test), _native(refit), _native(window), _native(rebalance))
    names = methods.split(",") if isinstance(methods, str) else _native(methods)
    return backtesting.backtest(data, request, schedule, names, _runner(jobs, cluster), stock, orders)[0]

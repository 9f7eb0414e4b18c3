"""`backtest`: decide the later rows from the earlier ones, by several methods, and score them."""

from collections.abc import Sequence
from typing import Any

from drocli.data import Request, read
from drocli.parallel import Runner
from drocli.policy.backtesting.replay import backtest_inputs, compared_methods, replay, usable_series
from drocli.policy.backtesting.schedule import Schedule
from drocli.policy.backtesting.scorecard import BacktestResult, Track, scorecard
from drocli.policy.backtesting.with_stock import StockBacktest, StockTracks, replay_stock


def backtest(
    data: Any, request: Request, schedule: Schedule, methods: Sequence[str] | None, runner: Runner
) -> tuple[BacktestResult, list[Track]] | tuple[StockBacktest, StockTracks]:
    inputs, spec = backtest_inputs(read(data, request.spec, runner), request, runner)
    tested = usable_series(inputs, schedule, runner)
    if spec.problem.lead_time is not None:
        return replay_stock(inputs, spec, tested, schedule, methods, runner)
    tracks = replay(inputs, spec, tested, schedule, compared_methods(spec, methods), runner)
    return scorecard(inputs, spec, tracks, schedule.to_dict(), runner), tracks

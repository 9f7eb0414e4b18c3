"""`backtest`: decide the later rows from the earlier ones, by several methods, and score them."""

from collections.abc import Sequence
from typing import Any

from drocli.backtesting.replay import backtest_inputs, compared_methods, replay
from drocli.backtesting.schedule import Schedule
from drocli.backtesting.scorecard import BacktestResult, Track, scorecard
from drocli.inputs.reading import read
from drocli.inputs.request import Request
from drocli.runtime.runner import Runner


def backtest(
    data: Any, request: Request, schedule: Schedule, methods: Sequence[str] | None, runner: Runner
) -> tuple[BacktestResult, list[Track]]:
    inputs, spec = backtest_inputs(read(data, request.spec, runner), request, runner)
    tracks = replay(inputs, spec, schedule, compared_methods(spec, methods), runner)
    return scorecard(inputs, spec, tracks, schedule.to_dict(), runner), tracks

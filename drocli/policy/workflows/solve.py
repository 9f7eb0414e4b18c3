"""`solve` and `tune`: one decision for one context."""

from typing import Any

from drocli.data import Request, read_inputs
from drocli.parallel import Runner
from drocli.policy.deciding.one_context import PreparedProblem, prepare_problem
from drocli.policy.deciding.result_building import result_of
from drocli.results import Result
from drocli.solvers import solve_one


def solve(data: Any, request: Request, runner: Runner, tune: bool = False) -> tuple[PreparedProblem, Result]:
    inputs = read_inputs(data, request, runner)
    prepared = prepare_problem(inputs, runner, tune)
    solution = solve_one(prepared.formulation.problem, prepared.above_minimum, runner.pyomo_solver)
    return prepared, result_of(prepared, solution, runner)

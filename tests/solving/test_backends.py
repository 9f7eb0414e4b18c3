"""The plain programs' solvers, against enumeration and closed forms."""

import itertools

import numpy as np
import pytest

from drocli.solvers import solve_lp
from drocli.solvers.backends import NoOptimum, Program, Simplex, solve_warm_with_integers, solve_with_integers

SEARCHES = {
    "warm": lambda program: solve_warm_with_integers(Simplex(program)),
    "from scratch": lambda program: solve_with_integers(program, badly_scaled=True),
}


def integer_program(cost, matrix, rhs, equal=False):
    program = Program()
    x = program.variables(len(cost), -2.0, 3.0, cost, True)
    program.put_matrix(program.rows(rhs, equal), x, matrix)
    return program


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("seed", range(10))
def test_branch_and_bound_finds_the_best_of_all_integer_points(search, seed):
    random = np.random.default_rng(seed)
    cost, matrix, rhs = random.normal(size=4), random.normal(size=(3, 4)), -random.uniform(0.1, 2, 3)
    points = np.array(list(itertools.product(range(-2, 4), repeat=4)))
    feasible = points[(points @ matrix.T >= rhs).all(axis=1)]
    optimum = SEARCHES[search](integer_program(cost, matrix, rhs))
    assert optimum.values.tolist() == feasible[(feasible @ cost).argmin()].tolist()
    assert optimum.bound == pytest.approx((feasible @ cost).min())


@pytest.mark.parametrize("search", SEARCHES)
def test_branch_and_bound_says_when_only_fractions_are_feasible(search):
    with pytest.raises(NoOptimum):
        SEARCHES[search](integer_program(np.ones(2), np.array([[2.0, 4.0]]), np.array([1.0]), equal=True))


def test_the_least_pinball_loss_is_at_the_quantile():
    y = np.random.default_rng(0).normal(size=21)
    [level] = solve_lp(np.array([0.25 * len(y)]), np.ones((len(y), 1)), y, np.ones(len(y)))
    assert level == pytest.approx(np.quantile(y, 0.75, method="inverted_cdf"))

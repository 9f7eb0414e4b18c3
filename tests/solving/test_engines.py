"""Each fast route against a slower one that shares no reformulation with it."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from instances import badly_scaled_case, random_case
from support import by_pyomo, failed_checks, formulation_of

import drocli
from drocli.samples import worlds
from drocli.solvers import compact, solve_many
from drocli.solvers.compact import Bracket, MoveGeneration, engine, row_generation

EXCESSES = [0, 0.001, 0.01, 0.03, 0.1, 0.2, 0.5, 1, 2, 3, 5, 9]


def verified_certificate(solver, table, spec):
    result = solver(table, spec)
    assert not failed_checks(table, result.to_dict())
    return result.certificate


def problem_of(table, spec):
    return formulation_of(table, spec).problem


@pytest.mark.parametrize("seed", range(60))
def test_the_two_engines_agree(seed):
    table, spec = random_case(seed, linear=True)
    ours, papers = (verified_certificate(solver, table, spec) for solver in (drocli.solve, by_pyomo))
    assert ours == pytest.approx(papers, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", range(1000, 1100))
def test_any_geometry_gives_a_result_that_verifies(seed):
    table, spec = random_case(seed)
    assert not failed_checks(table, drocli.solve(table, spec).to_dict())


@pytest.mark.parametrize("seed", [*range(5), 330, 685, 1186, 2313])
def test_cones_agree_with_listed_moves(seed, monkeypatch):
    """On the last four, Clarabel's first answer is wrong or falls short."""
    table, spec = badly_scaled_case(seed)
    single, formulation = verified_certificate(drocli.solve, table, spec), formulation_of(table, spec)
    excess = spec["ambiguity"]["budget"]["excess"] + formulation.allowance
    [on_a_path] = compact.solve_along(formulation.problem, [excess])
    every = engine._scalings
    monkeypatch.setattr(
        engine, "_scalings", lambda *given: [s for s in every(*given) if s.search is MoveGeneration]
    )
    linear = verified_certificate(drocli.solve, table, spec)
    assert [single, on_a_path.certificate] == pytest.approx([linear] * 2, rel=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_merging_rows_changes_nothing(seed, monkeypatch):
    table, spec = random_case(seed, linear=True, rows=4000)
    spec["ambiguity"] |= {"alpha": 0.5, "norm": 1}
    with mock.patch.object(row_generation, "merged", wraps=row_generation.merged) as merged:
        screened = verified_certificate(drocli.solve, table, spec)
    assert merged.called
    monkeypatch.setattr(row_generation, "MAX_PAIRS_OPENED", np.inf)
    monkeypatch.setattr(row_generation, "MIN_ROWS_TO_MERGE", np.inf)
    assert screened == pytest.approx(verified_certificate(drocli.solve, table, spec), rel=1e-7)


@pytest.mark.parametrize("ambiguity", [{"alpha": 1}, {"alpha": 0.3, "budget": {"excess": 0}}])
def test_many_rows_never_reach_the_solver_one_by_one(ambiguity, monkeypatch):
    sizes, start = [], row_generation.WorkingSet.__init__

    def counted(working, scaled, rows, *others, **options):
        sizes.append(len(rows))
        start(working, scaled, rows, *others, **options)

    monkeypatch.setattr(row_generation.WorkingSet, "__init__", counted)
    z, y = worlds.portfolio(worlds.Random(0), 200_000)
    table = {"z": z[:, 0]} | {f"y{j + 1}": column for j, column in enumerate(y.T)}
    drocli.solve(table, {"context": {"z": 1000}, "ambiguity": {"budget": {"excess": 0.1}} | ambiguity})
    assert max(sizes) < 10_000


def test_far_rows_count():
    """A method that kept only the nearest rows would never see the last one."""
    table = {"z": np.append(np.linspace(0, 1, 999), 5), "y": np.append(np.zeros(999), 1e4)}
    spec = {"context": {"z": 0}, "ambiguity": {"alpha": {"neighbors": 10}, "scale": "none"}}
    result = drocli.solve(table, spec, excess=0.5)
    assert 1000 in {atom.row for atom in result.worst_case.atoms}
    assert result.certificate > 1000


@pytest.mark.parametrize("seed", range(20))
def test_a_path_of_budgets_matches_separate_solves(seed):
    table, spec = random_case(seed, linear=True, rows=60)
    spec["problem"].pop("constraints", None)
    spec.pop("region", None)
    problem = problem_of(table, spec)
    along = solve_many([problem], np.array([EXCESSES])).checked().certificates[0]
    assert along == pytest.approx([compact.solve(problem, each).certificate for each in EXCESSES], rel=1e-7)


def without_the_engine(problem, excesses):
    """`solve_many` falls back on the engine, which would make a comparison with it empty."""
    with mock.patch.object(engine, "solve_along", side_effect=AssertionError):
        return solve_many([problem], np.array([excesses])).certificates[0]


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("alpha", ["log", 0.123, 0])
def test_the_one_item_solver_matches_the_program(alpha, whole):
    z, y = worlds.newsvendor(worlds.Random(1), 150)
    table = {"z": z[:, 0].round(1), "y": 20 * y[:, 0]}
    for point in (-1, 0.45, 0.6):
        ambiguity = {"alpha": alpha, "budget": {"excess": 0}}
        spec = {"problem": {"integer": whole}, "context": {"z": point}, "ambiguity": ambiguity}
        problem = problem_of(table, spec)
        fast = without_the_engine(problem, EXCESSES[:7])
        assert fast == pytest.approx(
            [each.certificate for each in compact.solve_along(problem, EXCESSES[:7])]
        )


def test_the_one_item_solver_matches_on_a_resample_with_whole_orders():
    z, y = worlds.newsvendor(worlds.Random(1), 80)
    spec = {"problem": {"integer": True}, "context": {"z": 0.44}, "ambiguity": {"budget": {"excess": 0}}}
    problem = problem_of({"z": z[:, 0], "y": 20 * y[:, 0]}, spec)
    problem = replace(problem, rows=replace(problem.rows, cap=(1 + np.arange(80) % 3) / 17))
    fast = without_the_engine(problem, EXCESSES)
    assert fast == pytest.approx([each.certificate for each in compact.solve_along(problem, EXCESSES)])


def test_an_answer_that_fails_its_check_is_an_error(monkeypatch):
    honest = row_generation.RowGeneration.solve

    def hopeful(*arguments):
        bracket = honest(*arguments)
        return Bracket(bracket.point, bracket.upper, bracket.lower - 0.01)

    monkeypatch.setattr(row_generation.RowGeneration, "solve", hopeful)
    with pytest.raises(drocli.SolverError, match="failed its check"):
        drocli.solve({"y1": [1, -2, 3], "y2": [-1, 1, 0]}, excess=0.1)


def test_highs_still_runs_after_other_code_has_set_its_threads():
    import highspy

    other = highspy.Highs()
    highspy.Highs.resetGlobalScheduler(True)
    other.setOptionValue("output_flag", False)
    other.setOptionValue("threads", 3)
    other.run()
    table = {"y1": [1, -2, 3], "y2": [-1, 1, 0]}
    spec = {"ambiguity": {"budget": {"excess": 0.1}}}
    assert drocli.solve(table, spec).certificate == pytest.approx(by_pyomo(table, spec).certificate)
    highspy.Highs.resetGlobalScheduler(True)

"""The table of solvers, and the entry points that choose from it.

An *excess* is a budget, counted from the least one that admits a distribution. `pyomo_solver` names a solver
that is to be given the paper's own model through Pyomo. Solvers that few problems need are imported on use.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from drocli.errors import DrotrimmError, UnmetLimitError
from drocli.model import Flags, Floats, Ints, Model, Problem, Rows, Solution, without_far_support
from drocli.solvers import compact
from drocli.solvers.checks import tidy
from drocli.solvers.hinges import HingeModels, HingeProblems, hinge_model, minimize_by_quantile
from drocli.solvers.large_numbers import solve_within_limits, support_is_negligible, without_far_bounds

# Problems times rows in one vectorised step: enough to amortise it, few enough to stay in cache.
CELLS_AT_ONCE = 200_000
MAX_RESAMPLED_CELLS = 1_000_000
# With fewer resamples, solving the whole table first costs more than it saves.
MIN_RESAMPLES_TO_WARM_START = 6
# Finite, so that a weight of 0 cancels it.
OUT_OF_REACH = 1e200
# A result for each excess. One whose risk limits cannot be met has an error, and the others still stand.
PathSolver = Callable[[Problem, Sequence[float]], Sequence[Solution | DrotrimmError]]


@dataclass(eq=False)
class Answers:
    """`x` has shape (problems, budgets, variables), and `certificates` (problems, budgets).

    A problem that failed has NaN in both, and its index is a key of `errors`.
    """

    x: Floats
    certificates: Floats
    errors: dict[int, DrotrimmError]

    @staticmethod
    def blank(problems: int, budgets: int, size: int) -> "Answers":
        return Answers(np.full((problems, budgets, size), np.nan), np.full((problems, budgets), np.nan), {})

    def record(self, problem: int, results: Iterable[tuple[int, Solution | DrotrimmError]]) -> None:
        """Write one problem's results, each with the index of its budget."""
        for budget, result in results:
            if isinstance(result, DrotrimmError):
                self.errors[problem] = result.with_traceback(None)
            else:
                self.x[problem, budget], self.certificates[problem, budget] = result.x, result.certificate

    def checked(self) -> "Answers":
        for error in self.errors.values():
            raise error
        return self

    def met(self) -> Flags:
        """For one problem, the budgets that can meet its risk limits. Any other failure is raised."""
        for error in self.errors.values():
            if not isinstance(error, UnmetLimitError):
                raise error
        return ~np.isnan(self.certificates[0])


def solve(problem: Problem, excess: float, pyomo_solver: str | None = None) -> Solution:
    """A solution with its worst case. Among equally good decisions it takes the same as `solve_many`."""
    return _solver_for(problem.model, pyomo_solver).solve(problem, excess)


def solve_many(
    problems: Sequence[Problem], excesses: Floats, pyomo_solver: str | None = None, any_optimum: bool = False
) -> Answers:
    """Problems on the same outcomes, without worst cases. `excesses` has shape (problems, budgets).

    `any_optimum` is faster where the problems' rows differ, but which of several equally good decisions a
    problem gets may then depend on the other problems.
    """
    solvers = {model: _solver_for(model, pyomo_solver) for model in {each.model for each in problems}}
    alike = defaultdict(list)
    for i, problem in enumerate(problems):
        alike[type(solvers[problem.model]), len(problem.model.decisions.lower)].append(i)
    answers = Answers.blank(len(problems), excesses.shape[1], max(size for _, size in alike))
    for (kind, size), index in alike.items():
        part = Answers.blank(len(index), excesses.shape[1], size)
        kind(pyomo_solver).fill(part, [problems[i] for i in index], excesses[index], any_optimum)
        answers.x[index], answers.certificates[index] = padded(part.x, answers.x.shape[-1]), part.certificates
        answers.errors.update({index[i]: error for i, error in part.errors.items()})
    return answers


def padded(x: Floats, width: int) -> Floats:
    """With zeros for the auxiliary variables that other problems have. A missing decision stays NaN."""
    return (
        x
        if x.shape[-1] >= width
        else np.concatenate([x, (0 * x[..., :1]).repeat(width - x.shape[-1], -1)], -1)
    )


def export_model(problem: Problem, excess: float, row_numbers: Sequence[int], kind: str) -> bytes:
    """The paper's model as an `lp` or `mps` file, in the data's units: its optimum is the certificate."""
    return _solver_for(problem.model).export(problem, excess, row_numbers, kind)


def is_vectorized(model: Model, pyomo_solver: str | None = None) -> bool:
    """Whether `solve_many` solves this model's problems all at once, so that each costs very little."""
    return _solver_for(model, pyomo_solver).vectorized


def batch_size(rows: int) -> int:
    """How many problems, each with this many rows, to hand to a solver together."""
    return max(1, 2 * CELLS_AT_ONCE // rows)


class ResampleSolver:
    """Solves about `count` resamples of `problem`, in which each row keeps its distance. It can be pickled.

    Those of a large table start from the whole table's optima at `excesses`, which are in rising order.
    """

    def __init__(self, problem: Problem, excesses: Floats, count: int) -> None:
        from drocli.solvers.compact.resamples import WarmStarts

        self._starts = None
        if count >= MIN_RESAMPLES_TO_WARM_START and _solver_for(problem.model).warm_starts(problem.model):
            self._starts = WarmStarts.of(problem, excesses)

    def solve(self, resample: Problem, positions: Ints, excesses: Floats) -> Answers:
        """As `solve_many` for one problem. `positions` gives each of its rows' index in the whole table's."""
        answers = Answers.blank(1, len(excesses), len(resample.model.decisions.lower))
        if self._starts:
            answers.record(0, self._starts.solve(resample, positions, excesses).items())
        if (left := np.isnan(answers.certificates[0])).any():
            rest = solve_many([resample], excesses[None, left])
            answers.x[:, left], answers.certificates[:, left] = rest.x, rest.certificates
            answers.errors.update(rest.errors)
        return answers


@dataclass
class Solver:
    """The default solver, by the compact program. Each other one overrides what it does differently."""

    pyomo_solver: str | None
    vectorized = False

    def takes(self, model: Model) -> bool:
        return True

    def warm_starts(self, model: Model) -> bool:
        """Whether resamples can start from the whole table's optima."""
        return without_far_bounds(model) is model

    def solve(self, problem: Problem, excess: float) -> Solution:
        return solve_within_limits(self._with_worst_cases, problem, [excess])[0]

    def fill(
        self, answers: Answers, problems: Sequence[Problem], excesses: Floats, any_optimum: bool
    ) -> None:
        """Solve each problem that `answers` still lacks."""
        solve_along = self._path_solver()
        for i in np.flatnonzero(np.isnan(answers.certificates).any(axis=1)).tolist():
            try:
                answers.record(i, enumerate(solve_along(problems[i], excesses[i].tolist())))
            except DrotrimmError as error:
                answers.errors[i] = error.with_traceback(None)
                answers.x[i] = answers.certificates[i] = np.nan

    def export(self, problem: Problem, excess: float, row_numbers: Sequence[int], kind: str) -> bytes:
        from drocli.solvers.reference.paper import model_file

        return model_file(problem, excess, row_numbers, kind)

    def _path_solver(self) -> PathSolver:
        return partial(solve_within_limits, partial(compact.solve_along, hints={}))

    def _with_worst_cases(self, problem: Problem, excesses: Sequence[float]) -> list[Solution]:
        # Dropping large numbers can leave a model that `solve_many` breaks ties for in its own way.
        if hinge_model(problem.model) is None or len(problem.rows) > CELLS_AT_ONCE:
            return [compact.solve(problem, each) for each in excesses]
        preferred = solve_many([problem], np.array([excesses])).checked().x[0]
        return [compact.solve(problem, *each) for each in zip(excesses, preferred, strict=True)]


class GeneralSolver(Solver):
    """Recourse, risk measures, risk limits, concave terms and polytopes."""

    def takes(self, model: Model) -> bool:
        return model.loss.is_general

    def warm_starts(self, model: Model) -> bool:
        return False

    def solve(self, problem: Problem, excess: float) -> Solution:
        from drocli.solvers.general import solve_general

        return solve_general(problem, excess, self.pyomo_solver)

    def export(self, problem: Problem, excess: float, row_numbers: Sequence[int], kind: str) -> bytes:
        from drocli.solvers.reference.general import general_model_file

        return general_model_file(problem, excess, row_numbers, kind)

    def _path_solver(self) -> PathSolver:
        from drocli.solvers.general import solve_general_along

        def solve_along(problem: Problem, excesses: Sequence[float]) -> list[Solution | DrotrimmError]:
            results = solve_general_along(problem, excesses, self.pyomo_solver)
            return [results[each] for each in excesses]

        return solve_along


class PyomoSolver(Solver):
    """The paper's own linear program, given to the solver that the user names."""

    def takes(self, model: Model) -> bool:
        return bool(self.pyomo_solver)

    def _path_solver(self) -> PathSolver:
        return partial(solve_within_limits, self._with_worst_cases)

    def _with_worst_cases(self, problem: Problem, excesses: Sequence[float]) -> list[Solution]:
        from drocli.solvers.reference.paper import solve_with_pyomo

        assert self.pyomo_solver
        return [solve_with_pyomo(problem, each, self.pyomo_solver) for each in excesses]


class HingeSolver(Solver):
    """One decision and one outcome, with a loss of two pieces. What it cannot finish goes to the default."""

    vectorized = True

    def takes(self, model: Model) -> bool:
        return _near_hinge_model(model) is not None

    def fill(
        self, answers: Answers, problems: Sequence[Problem], excesses: Floats, any_optimum: bool
    ) -> None:
        models = [hinges for each in problems if (hinges := _near_hinge_model(each.model))]
        groups = defaultdict(list)
        for i, (problem, hinges) in enumerate(zip(problems, models, strict=True)):
            rows = problem.rows
            if rows.fixed:
                found = minimize_by_quantile(
                    hinges, rows.outcomes[:, 0], rows.cap, excesses[i], problem.per_row
                )
                answers.x[i, :, 0], answers.certificates[i] = found
            elif len(rows) <= CELLS_AT_ONCE and rows.cap.min() == rows.cap.max():
                size_class = len(rows).bit_length() // 2
                groups[size_class if any_optimum else (id(rows.outcomes), rows.cap[0])].append(i)
            elif hinges.pack.item() and (resampled := _minimize_resample(hinges, rows, excesses[i])):
                answers.x[i, :, 0], answers.certificates[i] = resampled
        for group in groups.values():
            step = CELLS_AT_ONCE // max(len(problems[i].rows) for i in group)
            for part in (group[start : start + step] for start in range(0, len(group), step)):
                together = HingeProblems(
                    HingeModels.joined([models[i] for i in part]), *_stacked([problems[i].rows for i in part])
                )
                for j, excess in enumerate(excesses[part].T):
                    answers.x[part, j, 0], answers.certificates[part, j] = together.minimize(excess)
        answers.x[:] = tidy(answers.x, 10 * problems[0].model.spread[0])
        if any(
            model.transport.boxed or len(model.decisions.rhs) for model in {each.model for each in problems}
        ):
            _discard_where_far_limits_bind(problems, excesses, answers)
        super().fill(answers, problems, excesses, any_optimum)


# A problem goes to the first of these that takes its model.
SOLVERS = (GeneralSolver, PyomoSolver, HingeSolver, Solver)


def _solver_for(model: Model, pyomo_solver: str | None = None) -> Solver:
    return next(solver for kind in SOLVERS if (solver := kind(pyomo_solver)).takes(model))


@lru_cache(maxsize=512)
def _near_hinge_model(model: Model) -> HingeModels | None:
    """The model as hinges, if it is no more than that once its far support and constraints are left out."""
    if exact := hinge_model(model):
        return exact
    near = without_far_support(model)
    bounds = near.decisions
    decisions = replace(without_far_bounds(near).decisions, lower=bounds.lower, upper=bounds.upper)
    return hinge_model(replace(near, decisions=decisions))


def _discard_where_far_limits_bind(problems: Sequence[Problem], excesses: Floats, answers: Answers) -> None:
    """Hinge problems have no support and no constraints, so their answers must be tested against those."""
    for problem, budgets, x, certificates in zip(
        problems, excesses, answers.x, answers.certificates, strict=True
    ):
        model, relaxed = problem.model, without_far_support(problem.model)
        if np.isnan(certificates).any():
            continue
        if (x @ model.decisions.matrix.T < model.decisions.rhs).any() or (
            relaxed is not model
            and not support_is_negligible(problem, relaxed, x, certificates, budgets).all()
        ):
            certificates[:] = np.nan


def _stacked(sets: list[Rows]) -> tuple[Floats, Floats, Floats]:
    """The outcomes, distances and masses. A shorter set is padded with rows that are out of reach."""
    masses = np.array([1 / rows.cap[0] for rows in sets])
    if all(rows.outcomes is sets[0].outcomes for rows in sets):
        return sets[0].outcomes[None, :, 0], np.array([rows.distance for rows in sets]), masses
    distances = np.full((len(sets), max(map(len, sets))), OUT_OF_REACH)
    outcomes = np.empty_like(distances)
    for i, rows in enumerate(sets):
        outcomes[i] = rows.outcomes[0, 0]
        outcomes[i, : len(rows)], distances[i, : len(rows)] = rows.outcomes[:, 0], rows.distance
    return outcomes, distances, masses


def _minimize_resample(model: HingeModels, rows: Rows, excesses: Floats) -> tuple[Floats, Floats] | None:
    """A resample as a hinge problem for each excess. Those need equal caps, so rows repeat as often as drawn.

    This pays only for an integer decision: it saves a branch and bound, and tunes about 12 times as fast.
    """
    counts = rows.cap / rows.cap.min()
    if counts.sum() * len(excesses) > MAX_RESAMPLED_CELLS or np.abs(counts - counts.round()).max() > 1e-12:
        return None
    drawn = rows.take(np.arange(len(rows)).repeat(counts.round().astype(np.intp)))
    models, distances = model.repeated(len(excesses)), np.tile(drawn.distance, (len(excesses), 1))
    return HingeProblems(models, drawn.outcomes[None, :, 0], distances, 1 / rows.cap.min()).minimize(excesses)

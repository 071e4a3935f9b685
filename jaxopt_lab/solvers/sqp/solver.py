"""Sequential quadratic programming with elastic subproblems.

Each step minimises a quadratic model of the Lagrangian subject to the linearised constraints
(Nocedal and Wright, 2006, chapter 18). A row may be missed at a price, so the subproblem always
has a solution, and the prices rise while that does too little for feasibility (Byrd, Nocedal and
Waltz, 2008).
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Curvature, Iterate, Linearisation, Problem, Start
from jaxopt_lab.core.scaling import typical_lengths
from jaxopt_lab.core.solver import Solver, Step, require
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra, DenseMatrix, as_array
from jaxopt_lab.linalg.vectors import (
    add_diagonal,
    all_finite,
    dot,
    eps,
    join,
    matmul,
    matvec,
    max_abs,
    ratio,
)
from jaxopt_lab.parts.lagrangian import ExactHessian, LagrangianHessian
from jaxopt_lab.parts.settings import require_part
from jaxopt_lab.solvers.qp.program import Program
from jaxopt_lab.solvers.sqp import model, search, subproblem
from jaxopt_lab.solvers.sqp.variants import MeritSearch, SQPVariant
from jaxopt_lab.solvers.units import Units, local_scales
from jaxopt_lab.xla import loops

# One for each sign of the direction of negative curvature.
_MOST_ESCAPES = 2


class Control(NamedTuple):
    """The safeguards' memory.

    Attributes:
        radius: The limit on the move of a variable, as a multiple of its size.
        prices: What the subproblem pays for missing each row.
        weights: What the merit function pays for it.
        unit: The last size of the objective.
        escapes: How many moves along negative curvature have failed in a row.
        at_rest: Whether the last step promised nothing.
    """

    radius: Array
    prices: Array
    weights: Array
    unit: Array
    escapes: Array
    at_rest: Array


class State(NamedTuple):
    """`typical` is the least length of each variable, and `share` that of the last step taken."""

    iterate: Iterate
    typical: Array
    share: Array
    hessian_memory: Any
    control: Control

    @property
    def at(self) -> Linearisation:
        point = self.iterate
        assert point.jacobian is not None
        return Linearisation(point.x, point.fun, point.gradient, point.constraints, point.jacobian)


class Proposal(NamedTuple):
    """A solved subproblem, in its own units.

    Attributes:
        program: The subproblem with the Hessian as it was before it was made convex.
        multipliers: The new estimates, without the part that the terms which made it convex add.
        error: The KKT error at the start of the step.
        is_curved: Whether there is negative curvature left to try, and `escapes` whether this does.
        kept: The rows that must go on holding.
    """

    hessian: DenseMatrix
    units: Units
    program: Program
    convex: Program
    answer: subproblem.Answer
    multipliers: Array
    error: Array
    is_curved: Array
    escapes: Array
    kept: Array

    @property
    def step(self) -> Array:
        return self.program.split(self.answer.w)[0]

    @property
    def rows(self) -> Array:
        """The linearised rows at the end of the step."""
        return self.program.constant + self.program.jacobian.mv(self.step)


@dataclass(frozen=True)
class SQP(Solver):
    """Sequential quadratic programming: few steps, exact active sets and the best warm starts.

    It suits dense problems of up to a few hundred variables, above all if the functions are costly
    or a similar problem has just been solved. The start need not be feasible.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lab as jl
        >>> disc = lambda x: 2 - x @ x
        >>> solution = jl.minimize(jnp.sum, [1.0, 0], ineq=disc, solver=jl.SQP())
        >>> print(solution.x.round(2), solution.multipliers.ineq.round(2))
        [-1. -1.] 0.5

    Attributes:
        hessian: `parts.ExactHessian()`, or `parts.DampedBFGS()` to use first derivatives only.
        variant: From `jl.constrained`: `MeritSearch()`, `Sl1QP()`, `Feasible()` or
            `LagrangeNewton()`.
    """

    hessian: LagrangianHessian = ExactHessian()
    variant: SQPVariant = MeritSearch()

    takes_bounds: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True
    # Refused steps and rising prices leave x where it is.
    patience: ClassVar[int | None] = 20

    def __post_init__(self) -> None:
        require_part(self, "hessian", LagrangianHessian, "DampedBFGS")
        wanted = "a value such as jl.constrained.Feasible()"
        require(isinstance(self.variant, SQPVariant), self, "variant", wanted)

    @property
    def derivative_order(self) -> int:
        return self.hessian.derivative_order

    def algebra(self, problem: Problem) -> DenseAlgebra:
        return DenseAlgebra()

    def dense_entries(self, problem: Problem) -> int:
        return 10 * (problem.size + problem.n_rows) ** 2

    def init(self, problem: Problem, start: Start) -> State:
        at = problem.linearise(start.x)
        unknown, none = jnp.full_like(at.fun, jnp.inf), jnp.zeros((), jnp.int32)
        flat = DenseMatrix(jnp.zeros((problem.size,) * 2, problem.dtype))
        typical = typical_lengths(problem, at, flat)
        units = model.units_at(problem, at, flat.array, typical, unknown)
        rows = _fit_multipliers(problem, at, units)
        if start.multipliers is not None:
            rows = jnp.where(jnp.any(start.multipliers.rows != 0), start.multipliers.rows, rows)
        iterate = problem.report_kkt(at, rows, None, 1)
        iterate = self._with_matrices(iterate, at, flat, jnp.asarray(False))
        radius = jnp.full_like(at.fun, self.variant.first_radius)
        control = Control(radius, 10 * jnp.abs(rows), 0 * rows, unknown, none, jnp.asarray(False))
        return State(iterate, typical, jnp.zeros_like(radius), self._first_memory(units), control)

    def describe(self, state: State) -> Step:
        return Step(length=state.share, parameter=state.control.radius)

    def step(self, problem: Problem, state: State) -> State:
        old, control = state.at, state.control
        plan = self._propose(problem, state)
        terms = _negotiate(plan, control)
        goal = self._goal(old, plan, terms)
        step = jnp.where(terms.declined, 0.0, plan.step)
        correct = lambda rows: plan.units.lengths * _correction(plan, rows / plan.units.rows)
        found = search.search(problem, old, plan.units.lengths * step, goal, correct)

        new = problem.linearise(found.x)
        moved = found.accepted & all_finite(new.gradient, as_array(new.jacobian))
        new = loops.select(moved, new, old)
        rows = plan.multipliers * plan.units.multipliers
        rows = jnp.where(plan.escapes | ~all_finite(rows), state.iterate.multipliers.rows, rows)
        memory = self.hessian.update(state.hessian_memory, old, new, rows)
        if self.variant.backtracks:
            memory = loops.select(moved, memory, self._first_memory(plan.units))
        control = self._learn(control, plan, terms, goal, found._replace(accepted=moved))

        iterate = _report(problem, new, rows, state.iterate.evaluations + found.trials)
        is_infeasible = jnp.any(problem.violations(new.constraints) > problem.tol * plan.units.rows)
        infeasible = terms.hopeless & is_infeasible & ~plan.is_curved
        # The curvature was seen at the start of the step, so it speaks only for points near that.
        near = max_abs((new.x - old.x) / plan.units.lengths) <= 1e-2
        iterate = self._with_matrices(iterate, new, plan.hessian, near & ~plan.is_curved)
        iterate = iterate._replace(status=first_status((infeasible, Status.INFEASIBLE)))
        typical = _typical(problem, state, plan)
        return State(iterate, typical, jnp.where(moved, found.share, 0.0), memory, control)

    def _with_matrices(
        self, iterate: Iterate, at: Linearisation, hessian: DenseMatrix, settled: Array
    ) -> Iterate:
        iterate = iterate._replace(jacobian=DenseMatrix(as_array(at.jacobian)))
        if self.derivative_order < 2:
            return iterate
        return iterate._replace(curvature=Curvature.of(hessian, at.x), settled=settled)

    def _first_memory(self, units: Units) -> Any:
        return self.hessian.init(units.lengths, units.objective / units.lengths**2)

    def _propose(self, problem: Problem, state: State) -> Proposal:
        at, control, rows = state.at, state.control, state.iterate.multipliers.rows
        matrix = self.hessian.matrix(problem, state.hessian_memory, at.x, rows, 1.0)
        hessian = as_array(matrix.finite_part())
        units = model.units_at(problem, at, hessian, state.typical, control.unit)
        program = model.pose(problem, at, hessian, units, control.prices, control.radius)
        kept = jnp.arange(problem.n_rows) >= problem.n_eq
        kept &= jnp.all(~kept | (at.constraints >= 0)) & self.variant.stays_feasible
        guess = rows / units.multipliers
        error = subproblem.error(program, program.spread(0.0, guess))
        missed = max_abs(model.violations(program, program.constant))
        mended = model.convexify(program, guess, jnp.maximum(error, missed))

        flat = jnp.sqrt(problem.tol + eps(error))
        is_curved = (mended.lowest < -flat) & (control.escapes < _MOST_ESCAPES)
        is_curved &= self.derivative_order == 2
        escapes = is_curved & ((error <= flat) | control.at_rest)
        # This tilt moves the minimum of the convex model a tenth of a unit down from the saddle.
        tilt = (
            jnp.where(
                escapes,
                0.1 * mended.lowest * (1 - 2 * control.escapes).astype(mended.way.dtype),
                0.0,
            )
            * mended.way
        )
        convex = replace(
            model.with_hessian(program, mended.hessian),
            linear=program.linear + tilt,
            penalty=jnp.where(kept, jnp.inf, jnp.asarray(program.penalty)),
        )
        answer = subproblem.solve(convex, guess)
        step, duals = program.split(answer.w)
        augmented = jnp.where(program.split(answer.loose)[1], mended.weights, 0.0)
        least, most = (program.split(end)[1] for end in convex.box())
        multipliers = jnp.clip(duals - augmented * program.jacobian.mv(step), least, most)
        return Proposal(
            DenseMatrix(hessian),
            units,
            program,
            convex,
            answer,
            multipliers,
            error,
            is_curved,
            escapes,
            kept,
        )

    def _goal(self, at: Linearisation, plan: Proposal, terms: "Terms") -> search.Goal:
        program, step, units, ulp = plan.program, plan.step, plan.units, eps(at.x)
        eased = model.violations(program, program.constant) - model.violations(program, plan.rows)
        bend = dot(step, program.hessian.mv(step)) / 2
        promised = dot(terms.weights, eased) - dot(program.linear, step)
        promised -= jnp.where(plan.escapes, bend, jnp.maximum(bend, 0.0))
        # Rounding x moves each function by this much, and their own arithmetic by some more.
        sizes = program.entrywise(jnp.abs)
        reach = jnp.abs(at.x / units.lengths)
        noise = dot(jnp.abs(program.linear) + sizes.hessian.mv(reach), reach)
        noise += dot(
            jnp.where(plan.rows <= precision.half_digits(step), terms.weights, 0.0),
            sizes.jacobian.mv(reach),
        )
        noise = 20 * ulp * (noise + jnp.abs(at.fun) / units.objective)
        # Function values cannot judge a step that changes only the lower half of the digits.
        unjudged = max_abs(step) <= precision.half_digits(step) * max_abs(reach)
        leeway = jnp.where(unjudged | (not self.variant.descends), jnp.inf, noise)
        leeway = jnp.where(plan.escapes, jnp.where(promised > noise, -noise, -jnp.inf), leeway)
        return search.Goal(
            weights=terms.weights * units.multipliers,
            promised=jnp.where(terms.declined, 0.0, promised) * units.objective,
            leeway=leeway * units.objective,
            noise=noise * units.objective,
            kept=plan.kept,
            backtracks=jnp.where(plan.escapes, promised > noise, self.variant.backtracks),
        )

    def _learn(
        self, old: Control, plan: Proposal, terms: "Terms", goal: search.Goal, found: search.Found
    ) -> Control:
        length = max_abs(plan.step)
        radius = self.variant.next_radius(old.radius, length, found.share, found.ratio)
        radius = jnp.where(found.accepted, radius, jnp.fmin(length, old.radius) / 4)
        # A small region would turn the step towards the gradient, and so into the same NaN.
        radius = jnp.where(found.met_nan & found.accepted, 3 * old.radius, radius)
        radius = jnp.where(terms.declined, old.radius, jnp.clip(radius, eps(radius), 100.0))
        new = Control(
            radius=radius,
            prices=terms.prices * plan.units.multipliers,
            weights=goal.weights,
            unit=plan.units.objective,
            escapes=old.escapes,
            at_rest=~((goal.promised > goal.noise) | terms.raised),
        )
        escaped = old._replace(
            escapes=jnp.where(found.accepted, 0, old.escapes + 1),
            at_rest=old.at_rest & ~found.accepted,
        )
        return loops.select(plan.escapes, escaped, new)


class Terms(NamedTuple):
    """The prices for the next step and the merit function's weights for this one, both scaled.

    Attributes:
        raised: Whether the prices went up.
        declined: Whether the step is dropped, because it buys objective with violation.
        hopeless: Whether no price makes the model lower the violation.
    """

    prices: Array
    weights: Array
    raised: Array
    declined: Array
    hopeless: Array


def _negotiate(plan: Proposal, control: Control) -> Terms:
    program, noise = plan.program, precision.noise(plan.step)
    prices, duals = jnp.asarray(program.penalty), jnp.abs(program.split(plan.answer.w)[1])
    before, after = (model.violations(program, rows) for rows in (program.constant, plan.rows))
    elastic = jnp.any((duals >= 0.99 * prices) & (after > noise) & ~plan.kept)
    owed, eased = dot(prices, before), dot(prices, before - after)
    slow = elastic & (eased <= 10 * jnp.abs(dot(program.linear, plan.step)) + 1e-4 * owed)
    at_most = jnp.max(jnp.where(after > noise, prices, 0.0), initial=0.0) >= 0.1 * model.most_price(
        owed
    )
    # Each price rises with its row's share of the violation. A minimum of the sum of the violations
    # then holds the method only if it is also one of their squares.
    growth = 10 ** ratio(after, max_abs(after))
    # Weights above the multipliers make the step a descent direction; far above, they stall it.
    needed = 1.5 * duals + 0.01
    weights = jnp.maximum(needed, jnp.sqrt(needed * control.weights / plan.units.multipliers))
    least_gain = precision.half_digits(owed) * jnp.minimum(control.radius, 1) * owed
    return Terms(
        prices=jnp.where(elastic, jnp.where(slow, growth * prices, prices), 10 * duals),
        weights=jnp.where(elastic, jnp.where(plan.kept, needed, prices), weights),
        raised=slow & ~at_most,
        declined=slow & ~at_most & (eased < 0) & ~plan.escapes,
        hopeless=slow & at_most & (eased <= least_gain),
    )


def _typical(problem: Problem, state: State, plan: Proposal) -> Array:
    """The variables' least scales, measured again if the subproblem left most of the violation."""
    program, at = plan.program, state.at
    before, after = (model.violations(program, rows) for rows in (program.constant, plan.rows))
    local = local_scales(state.typical, at.x, jnp.sum(before))
    noise = precision.noise(local) * at.jacobian.magnitudes().mv(jnp.maximum(local, jnp.abs(at.x)))
    is_real = jnp.any(problem.violations(at.constraints) > noise)
    return jnp.where(is_real & (jnp.sum(after) > jnp.sum(before) / 2), local, state.typical)


def _report(problem: Problem, at: Linearisation, rows: Array, evaluations: Array) -> Iterate:
    """The iterate, without multipliers if it is feasible and far better balanced that way.

    Where the rows' gradients vanish, the subproblem's multipliers would grow without limit.
    """
    iterate = problem.report_kkt(at, rows, None, evaluations)
    needless = max_abs(at.gradient) < 1e-3 * max_abs(iterate.stationarity)
    needless &= max_abs(problem.violations(at.constraints)) <= problem.tol
    return loops.select(needless, problem.report_kkt(at, 0 * rows, None, evaluations), iterate)


def _correction(plan: Proposal, rows: Array) -> Array:
    """The second-order correction, given the true `rows` at the end of the step."""
    length = max_abs(plan.step)
    # More than the third-order terms, so that the arc is feasible, and too little to slow it down.
    margin = jnp.minimum(0.01 * length, length**2.5) + 4 * eps(rows)
    excess = rows - plan.rows - jnp.where(plan.kept, margin, 0.0)
    bend = plan.answer.correction(plan.convex, excess)
    is_sound = (max_abs(bend) <= length) | (jnp.any(plan.kept) & all_finite(bend))
    return jnp.where(is_sound, bend, 0.0)


def _fit_multipliers(problem: Problem, at: Linearisation, units: Units) -> Array:
    """Least-squares multipliers for the equalities, damped so that none is wild."""
    rows = jnp.zeros_like(at.constraints)
    if problem.n_eq == 0:
        return rows
    moves = jnp.where((problem.lower < at.x) & (at.x < problem.upper), units.lengths, 0.0)
    normals = (as_array(at.jacobian) / units.rows[:, None] * moves[None, :])[: problem.n_eq]
    gram = dense.cholesky(add_diagonal(matmul(normals, normals.T), precision.central_step(rows)))
    fitted = gram.solve(matvec(normals, moves * at.gradient / units.objective))
    fitted = jnp.where(all_finite(fitted), fitted, 0.0) * units.multipliers[: problem.n_eq]
    return join([fitted, rows[problem.n_eq :]])

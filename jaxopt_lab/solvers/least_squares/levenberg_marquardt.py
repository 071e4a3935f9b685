"""Levenberg-Marquardt as a scaled trust region (Moré, 1978), and Gauss-Newton.

Each step minimises `|r + J p|` with `|D p| <= radius`, where D holds the lengths of J's columns.
The singular values of `J D⁻¹` give the step for any radius and any rank. A rejected trial is a
step like any other, so the residuals and the decomposition each have one call site.

Columns say how far a variable may go only once the amplitudes that multiply them are right. So
linear variables are solved for alone, at the start and before a trial is given up: variable
projection (Golub and Pereyra, 1973), which also follows the curved valleys that they make.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.certificate import Certificate
from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.scaling import Scale
from jaxopt_lab.core.solver import Solver, Step, require
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.core.stopping import Errors, dual_excess
from jaxopt_lab.linalg.interface import Algebra
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra
from jaxopt_lab.linalg.sparse import Sparsity
from jaxopt_lab.linalg.vectors import (
    dot,
    eps,
    finite_or_zero,
    matvec,
    max_abs,
    norm,
    ratio,
    tiny,
    vecmat,
)
from jaxopt_lab.parts.radius import ACCEPTED, next_radius
from jaxopt_lab.solvers.least_squares.certificate import certify_fit
from jaxopt_lab.solvers.least_squares.jacobian import is_dense, linearise, mend
from jaxopt_lab.solvers.least_squares.model import Model, examine, is_on_plateau
from jaxopt_lab.solvers.least_squares.objective import (
    Roles,
    classify,
    count_residuals,
    residual_of,
)
from jaxopt_lab.xla import loops

# The model has held if it is out by no more than this share.
_CLOSE = 0.1
_SECULAR_STEPS = 4


class State(NamedTuple):
    """The model at the iterate, and the trust region around it.

    Attributes:
        detour: The point to try next, if the iterate is pending.
        is_partial: Whether the model holds all but the linear variables.
        accepted: Whether the last trial was.
    """

    iterate: Iterate
    model: Model
    roles: Roles
    radius: Array
    detour: Array
    is_partial: Array
    accepted: Array


@dataclass(frozen=True)
class LevenbergMarquardt(Solver):
    """The default for `least_squares`, `root` and `fit`. It takes bounds.

    Each step minimises `|r + J p|` within `|D p| <= radius`, through the singular values of the
    scaled Jacobian and never the normal equations, so J may have any shape and rank. `tol` bounds
    the Gauss-Newton step that is left, relative to each variable. In a formula of up to 16
    variables, those that enter linearly are found and solved for alone, and need no good start.

    Reference: Moré, The Levenberg-Marquardt algorithm: implementation and theory, 1978.

    Attributes:
        sparse: True for a sparse Jacobian, a `Sparsity` to give its pattern, or False for a dense
            one. None is dense for a small problem, and otherwise sparse if a pattern is found and
            matrix-free if not.
        matrix_free: Use only products with the Jacobian: LSQR for the steps, after BiCGStab if
            the system is square (Newton-Krylov).
        preconditioner: For a square system, a linear function of a flat vector that roughly undoes
            the Jacobian. JAX must be able to transpose it, and it may close over no traced value.
            It implies `matrix_free`, and serves the steps and the derivative of a root.
    """

    sparse: bool | Sparsity | None = None
    matrix_free: bool = False
    preconditioner: Callable[[Array], Array] | None = None

    takes_bounds: ClassVar[bool] = True
    works_on_residual: ClassVar[bool] = True
    # Rejected trials are idle steps, and this many shrink the radius by twelve decades.
    patience: ClassVar[int | None] = 20
    #: Whether linear variables are solved for alone.
    separates: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(isinstance(self.matrix_free, bool), self, "matrix_free", "True or False")
        if self.preconditioner is not None:
            require(callable(self.preconditioner), self, "preconditioner", "a function of a vector")
            object.__setattr__(self, "matrix_free", True)
        if self.matrix_free:
            require(not self.sparse, self, "sparse", "left out if matrix_free=True")
            object.__setattr__(self, "sparse", False)

    @property
    def is_monotone(self) -> bool:
        return True

    def algebra(self, problem: Problem) -> Algebra:
        return MatrixFreeAlgebra(self.preconditioner) if self.matrix_free else problem.algebra

    def check(self, problem: Problem) -> None:
        if problem.residual is None:
            raise ValueError(
                f"solver={type(self).__name__}() needs the residuals, not their sum of squares. "
                "Call jl.least_squares with a function that returns them, or leave solver out."
            )

    def dense_entries(self, problem: Problem) -> int:
        return 5 * problem.size * count_residuals(problem) if is_dense(problem) else 0

    def init(self, problem: Problem, start: Start, is_weighted: bool = False) -> State:
        x, beside, yes = start.x, problem.beside(start.x), jnp.asarray(True)
        model = Model.blank(problem, x, is_weighted)
        roles = classify(problem, x, beside) if is_dense(problem) and not is_weighted else Roles()
        roles = roles if self.separates else roles._replace(linear=None)
        iterate = problem.report(x, jnp.full_like(model.length, jnp.inf), model.gradient, 0)
        iterate = iterate._replace(pending=yes, settled=~yes)
        return State(iterate, model, roles, model.length, beside, ~yes, yes)

    def step(self, problem: Problem, state: State) -> State:
        at, old, roles, radius, detour, was_partial, _ = state
        pending, count = at.pending, at.evaluations
        assert pending is not None
        starting = pending & (count < 2)
        scaled = self.propose(old, radius / old.length)
        length = old.length * jnp.sqrt(dot(scaled, scaled))
        wanted = ratio(vecmat(scaled, old.directions) * old.length, old.scale)
        if roles.linear is not None:
            # No relative test could reach a zero that is left to rounding.
            is_zero = jnp.abs(old.x + wanted) < precision.half_digits(wanted) * jnp.abs(old.x)
            wanted = jnp.where(roles.linear & is_zero, -old.x, wanted)
        trial = _into_box(problem, old, wanted)
        x = jnp.where(pending & (count > 0), detour, trial)

        residual, jacobian = linearise(problem, x)
        fun = dot(residual, residual) / 2
        is_finite = jnp.isfinite(fun)
        # Derivatives that are undefined at the start are first looked for beside it.
        jacobian = mend(problem, x, jacobian, is_finite & (count > 0))
        change = jacobian.mv(x - old.x)
        is_smooth = jnp.all(jnp.isfinite(change))
        gain = _gain_ratio(problem, state, trial - old.x, residual, change)
        gain = jnp.where(is_smooth, gain, -1.0)
        accepted, again = starting | (gain > ACCEPTED), (count == 0) & is_finite & ~is_smooth
        point, is_partial = (x, residual, jacobian), was_partial
        radius = self.resize(radius, length, gain)
        # Columns are remembered only from where the amplitudes are right.
        last = old._replace(longest=jnp.where(starting | was_partial, 0.0, old.longest))
        if roles.linear is None:
            look = lambda: examine(problem, point, last, roles, starting)
            model = loops.cond(accepted, look, lambda: old)
        else:
            is_mixed = jnp.any(roles.linear) & ~jnp.all(roles.linear)
            # A solve that cancels nearly all of the residual leaves mostly its own rounding.
            is_rough = was_partial & (fun < precision.half_digits(x) * at.fun)
            is_partial = is_mixed & jnp.where(accepted, starting | is_rough, was_partial)
            new = examine(problem, point, last, roles, starting, is_partial | ~accepted)
            model = loops.select(accepted, new, old)
            corrects = is_mixed & is_finite & is_smooth & ~(accepted | pending | is_partial)
            detour = jnp.where(corrects, problem.clip(x + finite_or_zero(new.newton)), detour)
            radius, again = jnp.where(corrects, state.radius, radius), again | corrects
        is_fresh = starting | (accepted & was_partial)
        radius = jnp.where(is_fresh, self.first_radius(model, roles, is_partial), radius)

        # Steps within the rounding of the residuals go on only while each is shorter than the last.
        reach = lambda of: jnp.max(jnp.abs(model.scale * of.newton))
        spent = (model.at_rounding & ~(reach(model) < reach(old))) | jnp.all(trial == old.x)
        fun = jnp.where(accepted, fun, at.fun)
        at = problem.report(model.x, fun, model.gradient * model.length, count + 1)._replace(
            status=first_status((spent & ~(starting | was_partial), Status.STALLED)),
            settled=~(is_partial | model.is_lost | is_on_plateau(model, roles)),
            pending=again,
        )
        return State(at, model, roles, radius, detour, is_partial, accepted)

    def first_radius(self, model: Model, roles: Roles, is_partial: Array) -> Array:
        """`|D x|` of the nonlinear variables that move, unless they are too near zero to tell."""
        x = model.x if roles.linear is None else jnp.where(roles.linear | is_partial, 0.0, model.x)
        size = jnp.sqrt(jnp.sum(jnp.square(model.scale * x / model.length)))
        return jnp.where(size > precision.half_digits(x), model.length * size, jnp.inf)

    def propose(self, model: Model, radius: Array) -> Array:
        """The scaled step for this radius, along each of the model's directions.

        Newton's method on `1/|p| - 1/radius` finds the damping from below (Hebden, 1973).
        """
        slopes = -model.values * model.target
        curvatures = jnp.maximum(jnp.square(model.values), tiny(slopes))

        def improve(_: Array, damping: Array) -> Array:
            squares = jnp.square(slopes / (curvatures + damping))
            total, bend = jnp.sum(squares), jnp.sum(squares / (curvatures + damping))
            more = (jnp.sqrt(total) / radius - 1) * (total / bend)
            return jnp.where(more > 0, damping + more, damping)

        first = jnp.max(jnp.abs(slopes) / radius - curvatures, initial=0.0)
        return slopes / (curvatures + loops.fori_loop(0, _SECULAR_STEPS, improve, first))

    def resize(self, radius: Array, length: Array, gain: Array) -> Array:
        return next_radius(radius, length, gain)

    def describe(self, state: State) -> Step:
        return Step(length=state.accepted.astype(state.radius.dtype), parameter=state.radius)

    def measure(self, problem: Problem, state: State, scale: Scale) -> Errors:
        """The Gauss-Newton step relative to each variable, and the gradient to its terms.

        The second follows from the first, unless a column is lost in the decomposition.
        """
        model, zero = state.model, jnp.zeros((), problem.dtype)
        steps = jnp.minimum(max_abs(ratio(model.newton, model.lengths)), 1.0)
        # Beside huge terms that cancel, a step within `tol` can still remove most of the residual.
        steps = jnp.where(jnp.any(model.unresolved != 0), 1.0, steps)
        error = jnp.maximum(steps, dual_excess(problem, model.x, model.gradient, model.dual_terms))
        return Errors(error, zero, zero)

    def certify(self, problem: Problem, state: State) -> Certificate:
        # Beginning again on a plateau would only forget that it is one.
        refused = Certificate.of(problem, state.model.x, jnp.asarray(False))
        return loops.select(state.iterate.settled, certify_fit(problem, state.model), refused)


@dataclass(frozen=True)
class GaussNewton(LevenbergMarquardt):
    """Full steps `p = -J⁺r`, halved until the residual falls. For `root` it is Newton-Raphson.

    It solves a linear problem in one step, and is less dependable than `LevenbergMarquardt` where
    the Jacobian is nearly singular.
    """

    separates: ClassVar[bool] = False

    def first_radius(self, model: Model, roles: Roles, is_partial: Array) -> Array:
        return jnp.full_like(model.length, jnp.inf)

    def propose(self, model: Model, radius: Array) -> Array:
        full = -ratio(model.target, model.values)
        return jnp.where(norm(full) > radius, full * (radius / norm(full)), full)

    def resize(self, radius: Array, length: Array, gain: Array) -> Array:
        return jnp.where(gain > ACCEPTED, jnp.inf, length / 2)


def _into_box(problem: Problem, model: Model, step: Array) -> Array:
    """The better of the step's projection on the box and its part up to the first bound."""
    x = model.x
    if not problem.has_bounds:
        return x + step
    room = jnp.where(step < 0, x - problem.lower, problem.upper - x)
    share = jnp.min(jnp.where((room > 0) & (room < jnp.abs(step)), room / jnp.abs(step), 1.0))
    # A little further, so that the variable lands on its bound and not next to it.
    projected, cut = problem.clip(x + step), problem.clip(x + share * (1 + 4 * eps(x)) * step)
    better = _promise(problem, model, cut - x)[0] > _promise(problem, model, projected - x)[0]
    return jnp.where(better, cut, projected)


def _promise(problem: Problem, model: Model, step: Array) -> tuple[Array, Array]:
    """The decrease that the model expects of `step`, and its linear part, over `length²`."""
    if is_dense(problem) or not problem.has_bounds:
        image = model.values * matvec(model.directions, model.scale * step) / model.length
    else:  # A step that the bounds have cut has left the plane.
        image = model.relative(jax.jvp(residual_of(problem), (model.x,), (step,))[1])
    linear = -dot(model.gradient, step) / model.length
    return linear - dot(image, image) / 2, linear


def _gain_ratio(
    problem: Problem, state: State, step: Array, residual: Array, change: Array
) -> Array:
    """The decrease found, over the decrease promised. `change` is the new Jacobian times `step`.

    Values of the objective resolve only half the digits of x. So if the residuals changed as the
    Jacobian says, the trapezoid rule on the slopes measures the decrease, down to the last digit.
    """
    old, is_corrected = state.model, jnp.asarray(state.iterate.pending)
    promised, linear = _promise(problem, old, step)
    before, after, change = map(old.relative, (old.residual, residual, change))
    rounding = 2 * precision.rounding(step) * old.relative(old.terms)
    held = jnp.all(jnp.abs(after - before - change) <= _CLOSE * jnp.max(jnp.abs(change)) + rounding)
    fall = dot(before - after, before + after)
    gain = jnp.where(held & ~is_corrected, linear - dot(after, change), fall) / (2 * promised)
    # Within rounding even the slopes say nothing, and any step is taken that does no harm. So is
    # that of the linear variables alone, which may have nothing to gain.
    is_harmless = fall >= -_CLOSE * dot(before, before)
    is_taken = old.at_rounding | state.is_partial
    gain = jnp.where(is_taken, is_harmless.astype(gain.dtype), gain)
    return jnp.where((promised > 0) | is_taken, gain, -1.0)

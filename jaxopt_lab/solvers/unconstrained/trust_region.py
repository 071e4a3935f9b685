"""The trust-region method: minimise a quadratic model in a ball whose radius follows its success.

Conn, Gould and Toint, Trust-Region Methods, 2000.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Curvature, Iterate, Linearisation, Problem, Start
from jaxopt_lab.core.scaling import typical_lengths
from jaxopt_lab.core.solver import Solver, Step, require
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.core.stopping import decrease_along, objective_terms
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra, DenseMatrix, as_array
from jaxopt_lab.linalg.interface import Algebra, Matrix
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra, Operator
from jaxopt_lab.linalg.vectors import all_finite, dot, finite_or_zero, max_abs, norm, positive_or
from jaxopt_lab.parts.direction import first_scale
from jaxopt_lab.parts.lagrangian import ExactHessian, LagrangianHessian
from jaxopt_lab.parts.quadratic import Quadratic, forcing
from jaxopt_lab.parts.radius import ACCEPTED, next_radius
from jaxopt_lab.parts.settings import is_between, require_part
from jaxopt_lab.parts.trust_steps import SaddleFree, TrustStep
from jaxopt_lab.solvers.unconstrained.shared import algebra_for
from jaxopt_lab.xla import loops

# So many steps make up the trend that a pattern move follows.
_TREND = 100


class Pattern(NamedTuple):
    """Hooke and Jeeves's pattern moves: double the way from `anchor` while the objective falls.

    Ripples keep every model's range short, but the sum of many steps shows the trend beneath them.
    """

    anchor: Array
    steps: Array

    @property
    def is_due(self) -> Array:
        return self.steps >= _TREND

    def after(self, at: Iterate, accepted: Array, starting: Array) -> "Pattern":
        anew = starting | (self.is_due & ~accepted)
        steps = jnp.where(anew, 0, self.steps + accepted.astype(jnp.int32))
        return Pattern(jnp.where(anew, at.x, self.anchor), steps)


class Proposal(NamedTuple):
    """A step on the model, with its scaled `length` and the decrease that it promises."""

    step: Array
    length: Array
    promised: Array


class State(NamedTuple):
    """The model at the iterate, and what the next turn tries. The radius is zero at the start.

    Attributes:
        hessian: None if the model is known by products only.
        metric: What a step is multiplied by for the region to be a ball.
        typical: The least length of each variable.
        last_gradient: The norm of the scaled gradient at the iterate before.
    """

    iterate: Iterate
    hessian: DenseMatrix | None
    memory: Any
    metric: Array
    typical: Array
    radius: Array
    proposal: Proposal
    pattern: Pattern
    last_gradient: Array


@dataclass(frozen=True)
class TrustRegion(Solver):
    """The default for small and medium problems without constraints.

    Each step minimises `g·p + p·Hp/2` with `|p| <= radius`, and is taken if the objective keeps
    part of the model's promise. With the exact Hessian it leaves saddle points. Each turn of its
    loop evaluates one trial point, the first of which is the start.

    Attributes:
        subproblem: How the model is minimised. `TruncatedCG` and `Lanczos` never form the Hessian.
        hessian: `ExactHessian`, or `SR1Hessian` or `DampedBFGS` for gradients only.
        scaled: Whether the region is an ellipsoid fitted to the Hessian's diagonal, which makes
            the steps independent of the units of the variables.
        radius: The first radius of a plain ball. None measures each variable's move against its
            own size, and begins with the radius 1/2.
    """

    subproblem: TrustStep = SaddleFree()
    hessian: LagrangianHessian = ExactHessian()
    scaled: bool = False
    radius: float | None = None

    def __post_init__(self) -> None:
        require_part(self, "subproblem", TrustStep, "Dogleg")
        require_part(self, "hessian", LagrangianHessian, "SR1Hessian")
        require(isinstance(self.scaled, bool), self, "scaled", "True or False")
        wanted = "False with a subproblem that never forms the Hessian"
        require(not (self.scaled and self._matrix_free), self, "scaled", wanted)
        valid = self.radius is None or is_between(self.radius, 0, jnp.inf)
        require(valid, self, "radius", "None or a positive number")

    @property
    def derivative_order(self) -> int:
        return self.hessian.derivative_order

    @property
    def _matrix_free(self) -> bool:
        return self.subproblem.matrix_free and self.derivative_order == 2

    def dense_entries(self, problem: Problem) -> int:
        return 0 if self._matrix_free else 6 * problem.size**2

    def algebra(self, problem: Problem) -> Algebra:
        return algebra_for(problem, self.dense_entries(problem))

    @property
    def is_monotone(self) -> bool:
        return True

    def describe(self, state: State) -> Step:
        return Step(length=1.0, parameter=state.radius)

    def held_hessian(self, problem: Problem, state: State) -> Matrix | None:
        return state.hessian if self.derivative_order == 2 else None

    def init(self, problem: Problem, start: Start) -> State:
        zeros, zero = jnp.zeros_like(start.x), jnp.zeros((), problem.dtype)
        iterate = problem.report(start.x, zero, zeros, 0)._replace(
            curvature=Curvature(zeros, zeros) if self.derivative_order == 2 else None,
            settled=jnp.asarray(False),
            pending=jnp.asarray(True),
            typical=zeros,
        )
        hessian = None if self._matrix_free else DenseMatrix(jnp.outer(zeros, zeros))
        memory = self.hessian.init(start.x, zero)
        proposal, pattern = Proposal(zeros, zero, zero), Pattern(start.x, iterate.evaluations)
        return State(iterate, hessian, memory, zeros, zeros, zero, proposal, pattern, zero)

    def step(self, problem: Problem, state: State) -> State:
        old, starting, following = state.iterate, state.radius == 0, state.pattern.is_due
        x = old.x + jnp.where(following, old.x - state.pattern.anchor, state.proposal.step)
        trial = problem.report(x, *problem.value_and_gradient(x), old.evaluations + 1)
        ratio = _fall(old, trial, jnp.maximum(jnp.abs(x), state.typical)) / jnp.abs(
            state.proposal.promised
        )
        # A start without a gradient is left for a point beside it, and that is shown to the driver.
        aside = starting & jnp.isfinite(trial.fun) & ~all_finite(trial.gradient)
        aside &= old.evaluations == 0
        accepted = jnp.where(starting, ~aside, ratio > jnp.where(following, 1.0, ACCEPTED))
        kept = [(at.x, at.fun, at.gradient) for at in (trial, old)]
        at = problem.report(*loops.select(accepted, *kept), trial.evaluations)

        memory, hessian = self._hessian(problem, state, at, accepted)
        typical = jnp.where(starting, typical_lengths(problem, _linear(at), hessian), state.typical)
        lengths = jnp.maximum(jnp.abs(at.x), typical)
        metric = self._metric(state, hessian, lengths)
        size = max_abs(metric * typical)
        radius = next_radius(state.radius, state.proposal.length, ratio)
        radius = jnp.where(following, state.radius, radius)
        first = positive_or(norm(at.gradient / metric), size) if self.scaled else size / 2
        radius = jnp.where(starting, self.radius or first, radius)
        # Below this no step would move even a variable that has shrunk to its rounding.
        least = 4 * precision.least_scale(x) * size
        is_spent = ~accepted & ~aside & ~following & (~(radius > least) | jnp.all(x == old.x))
        radius = jnp.fmax(radius, least)

        gradient = at.gradient / metric
        model = Quadratic.of(
            gradient,
            _rescaled(hessian, metric),
            forcing(gradient, state.last_gradient) if self.subproblem.matrix_free else 0.0,
        )
        iterate, proposal = self._propose(at, hessian, model, radius, metric * lengths)
        return State(
            iterate._replace(
                # Negative curvature that no step can use is that of rounding.
                settled=iterate.settled | (radius <= precision.half_digits(x) * size),
                status=first_status((is_spent, Status.STALLED)),
                pending=~accepted,
                typical=jnp.where(aside, 0.0, typical),
            ),
            None if self._matrix_free else DenseMatrix(as_array(hessian)),
            memory,
            metric,
            typical,
            jnp.where(aside, 0.0, radius),
            proposal._replace(step=jnp.where(aside, problem.beside(x) - x, proposal.step / metric)),
            state.pattern.after(at, accepted, starting),
            jnp.where(accepted, norm(gradient), state.last_gradient),
        )

    def _propose(
        self, at: Iterate, hessian: Matrix, model: Quadratic, radius: Array, lengths: Array
    ) -> tuple[Iterate, Proposal]:
        """The scaled step, and the iterate with what an exact model says of it."""
        if self.derivative_order < 2:
            step = finite_or_zero(self.subproblem.within(model, radius))
            return at, Proposal(step, norm(step), model.decrease(step))
        step, convex = self.subproblem.explore(model, radius)
        step = finite_or_zero(step)
        # A step that the radius cuts short would not show the end of a long valley.
        way = jnp.where(model.definite, model.newton, step)
        terms = dot(jnp.abs(way), model.hessian.magnitudes().mv(jnp.abs(way)))
        slope, reach = -dot(model.gradient, way), max_abs(way / lengths)
        left = decrease_along(reach, slope, model.curvature(way), terms)
        at = at._replace(settled=convex, curvature=Curvature.of(hessian, at.x), decrease_left=left)
        return at, Proposal(step, norm(step), model.decrease(step))

    def _hessian(
        self, problem: Problem, state: State, at: Iterate, accepted: Array
    ) -> tuple[Any, Matrix]:
        """The memory and the matrix of the Hessian's model at `at`."""
        learnt = self.hessian.update(
            state.memory, _linear(state.iterate), _linear(at), at.constraints
        )
        memory = loops.select(accepted, learnt, state.memory)
        if memory is not None:
            memory = loops.select(
                state.radius == 0, self.hessian.init(at.x, 1 / first_scale(at)), memory
            )
        algebra: Algebra = MatrixFreeAlgebra() if self._matrix_free else DenseAlgebra()
        problem = dataclasses.replace(problem, algebra=algebra)
        fresh = lambda: self.hessian.matrix(
            problem, memory, at.x, at.constraints, 1.0
        ).finite_part()
        held = state.hessian
        return memory, fresh() if held is None else loops.cond(accepted, fresh, lambda: held)

    def _metric(self, state: State, hessian: Matrix, lengths: Array) -> Array:
        if not self.scaled:
            return 1 / lengths if self.radius is None else jnp.ones_like(lengths)
        # Forgetting old scales only slowly keeps the region from changing shape at every step.
        scale = jnp.maximum(jnp.sqrt(jnp.abs(hessian.diagonal())), 0.6 * state.metric)
        return jnp.where(scale > 0, scale, jnp.where(jnp.any(scale > 0), jnp.max(scale), 1.0))


def _rescaled(hessian: Matrix, metric: Array) -> Matrix:
    if isinstance(hessian, DenseMatrix):
        return DenseMatrix(hessian.array / metric[:, None] / metric[None, :])
    product = lambda v: hessian.mv(v / metric) / metric
    return Operator(product, product, metric)


def _fall(old: Iterate, trial: Iterate, lengths: Array) -> Array:
    """By how much the objective has fallen; NaN if the trial is not finite."""
    fell, by_slopes = old.fun - trial.fun, dot(old.x - trial.x, old.gradient + trial.gradient) / 2
    # Where the values are too noisy to say more than the slopes do, the slopes judge the step.
    blurred = jnp.abs(fell - by_slopes) <= precision.noise(fell) * objective_terms(old)
    # So they do a step too short for their rule to err, in case the values are noisier still.
    is_short = max_abs((trial.x - old.x) / lengths) <= precision.central_step(fell)
    blurred |= is_short & (max_abs(trial.gradient * lengths) < max_abs(old.gradient * lengths))
    return jnp.where(jnp.isfinite(fell + by_slopes), jnp.where(blurred, by_slopes, fell), jnp.nan)


def _linear(at: Iterate) -> Linearisation:
    no_rows = DenseMatrix(jnp.zeros((0, at.x.size), at.x.dtype))
    return Linearisation(at.x, at.fun, at.gradient, at.constraints, no_rows)

"""Iteration on `x = g(x)`, plain or with Anderson's acceleration. Each step evaluates `g` once.

The probes of the test of success are steps too, which leave `x` where it is. They are not `pending`
turns, since `Unrolled` would replay those in a loop that reverse mode cannot pass through. If the
test fails, the next step is the Newton step that it has found.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.scaling import Scale
from jaxopt_lab.core.solver import Solver, is_count, require
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.core.stopping import Errors
from jaxopt_lab.linalg.vectors import (
    all_finite,
    dot,
    finite_or_zero,
    max_abs,
    ratio,
)
from jaxopt_lab.parts.settings import is_between
from jaxopt_lab.solvers.fixed_point import certificate
from jaxopt_lab.solvers.fixed_point.certificate import Check, Survey
from jaxopt_lab.solvers.fixed_point.mixing import Memory
from jaxopt_lab.solvers.fixed_point.schedule import Progress, magnitude
from jaxopt_lab.xla import loops

# For more unknowns a mix costs as much as a simple map, so it waits until plain steps are slow.
_CHEAP_TO_MIX = 4096


class State(NamedTuple):
    """
    Attributes:
        image: `g(x)`.
        fraction: Of the plain step; less than one after a NaN.
        has_newton: Whether a test of this point has just ended.
        is_plain: Whether the acceleration is off.
        is_restarting: Whether it has just lost its way, so that the next step goes to `start`.
    """

    iterate: Iterate
    image: Array
    error: Array
    memory: Memory
    check: Check
    progress: Progress
    fraction: Array
    has_newton: Array
    start: Array
    is_plain: Array
    is_restarting: Array


@dataclass(frozen=True)
class Anderson(Solver):
    """Anderson's acceleration (1965): step from the mix of recent points with the least residual.

    A mix stays within a trust radius. One that raises the residual is dropped with its history,
    and a plain step follows. The method also finds fixed points that repel the plain iteration.
    If it stalls far from a solution, the plain iteration takes over from the start.

    Attributes:
        history: How many earlier steps are mixed. Memory is twice as many copies of `x`. With
            zero this is the plain iteration.
        damping: The fraction of the way from `x` to `g(x)` that a step goes. Less than one tames
            a map that overshoots.
    """

    takes_bounds: ClassVar[bool] = True
    # How long progress can stay hidden depends on the contraction, which only the method knows.
    patience: ClassVar[int | None] = None

    history: int = 5
    damping: float = 1.0

    def __post_init__(self) -> None:
        require(is_count(self.history, 0), self, "history", "a whole number, zero or more")
        require(is_between(self.damping, 0, 2), self, "damping", "between 0 and 2, such as 0.5")

    @property
    def derivative_order(self) -> int:
        return 0

    @property
    def is_monotone(self) -> bool:
        return False

    def default_max_steps(self, problem: Problem) -> int:
        return 10_000

    def init(self, problem: Problem, start: Start) -> State:
        x, image = start.x, problem.objective(start.x)
        one, no = jnp.ones((), x.dtype), jnp.asarray(False)
        memory = Memory.blank(x, self.history)
        at = problem.report(x, _half_squares(_difference(image, x)), None, 1)
        progress = Progress.blank(lax.stop_gradient(magnitude(x, image)))
        check, is_plain = Check.blank(x), jnp.asarray(self.history == 0)
        state = State(at, image, jnp.inf * one, memory, check, progress, one, no, x, is_plain, no)
        # Under shard_map and vmap together, a branch's operands must vary as its condition does.
        state = loops.vary(state, loops.varying_axes(state))
        return _review(problem, state, ~_is_usable(image))

    def step(self, problem: Problem, state: State) -> State:
        at, memory, is_probe = state.iterate, state.memory, state.check.is_running
        residual = _difference(state.image, at.x)
        is_finite, residual = all_finite(residual), finite_or_zero(residual)
        is_mixed = (memory.stored > 0) & (memory.is_slow | (at.x.size <= _CHEAP_TO_MIX))
        is_mixed = ((is_mixed | memory.is_level) & ~state.is_plain) | state.has_newton
        is_mixed &= is_finite & ~is_probe & ~state.is_restarting
        trial, reach = self._trial(problem, state, residual, is_mixed)
        image = problem.objective(trial)

        new = _difference(image, trial)
        # Only the start, and the steps that spread its infinite values, may bring new ones.
        may_be_infinite = (~is_finite | state.is_restarting) & _is_usable(image)
        moved = ~is_probe & (all_finite(new) | may_be_infinite)
        fun, new = _half_squares(new), finite_or_zero(new)
        move, change = finite_or_zero(_difference(trial, at.x)), new - residual
        judged = lambda: _is_acceptable(*lax.stop_gradient((state, residual, move, new)))
        moved &= loops.cond(is_mixed, judged, lambda: ~is_mixed)
        if self.history:
            pair, size = (change, move + self.damping * change), magnitude(at.x, state.image)
            kept = moved & is_finite
            memory = memory.after_step(*pair, residual, size, state.progress, kept, reach)
            memory = memory._replace(is_slow=fun > at.fun / 2)
        seen = problem, state.check, residual, move, _difference(image, state.image)
        check = certificate.after_probe(*lax.stop_gradient(seen))

        stayed = at.x, state.image, at.fun, jnp.zeros_like(move), residual
        x, image, fun, move, new = loops.select(moved, (trial, image, fun, move, new), stayed)
        went = lax.stop_gradient((problem, magnitude(x, image), move, residual, new))
        progress = state.progress.after_step(*went)
        progress = loops.select(state.is_restarting, Progress.blank(went[1]), progress)
        shortened = jnp.where(is_probe | is_mixed, 1.0, 0.5) * state.fraction
        state = state._replace(
            iterate=problem.report(x, fun, None, at.evaluations + 1),
            image=image,
            memory=memory,
            check=check,
            progress=loops.select(is_probe, state.progress, progress),
            fraction=jnp.where(moved, 1.0, shortened),
            has_newton=is_probe & ~check.is_running,
        )
        return _review(problem, state, ~is_finite & ~moved)

    def measure(self, problem: Problem, state: State, scale: Scale) -> Errors:
        return Errors(state.error, state.error, max_abs(_difference(state.image, state.iterate.x)))

    def _trial(
        self, problem: Problem, state: State, residual: Array, is_mixed: Array
    ) -> tuple[Array, Array]:
        """The next point to evaluate, and by how many plain steps a mix wanted to go further."""
        x, image, check = state.iterate.x, state.image, state.check
        plain, zero = image - (1 - self.damping * state.fraction) * residual, 0 * state.fraction
        # An entry goes to minus infinity only if the map sends it there from zero. An overflow
        # does not.
        plain = jnp.where((image == -jnp.inf) & (x != 0) & (x != image), 0.0, plain)
        plain = jnp.where(state.is_restarting, state.start, plain)

        newton = lambda: (x + certificate.newton_step(check, residual), zero)
        mix = lambda: state.memory.mix(plain, residual, state.progress.weights)
        fast = lambda: loops.cond(state.has_newton, newton, mix) if self.history else newton()
        probe = lambda: certificate.probe(problem, check, x)
        other = lambda: (loops.cond(check.is_running, probe, lambda: plain), zero)
        trial, reach = loops.cond(is_mixed, fast, other)
        return problem.clip(trial), reach


def _difference(a: Array, b: Array) -> Array:
    """`a - b`, which is zero where both are minus infinity."""
    both = (a == -jnp.inf) & (b == -jnp.inf)
    return jnp.where(both, 0.0, a) - jnp.where(both, 0.0, b)


def _is_usable(image: Array) -> Array:
    """Minus infinity is the logarithm of an empty bin, unless all the entries are."""
    return jnp.all(image < jnp.inf) & (jnp.any(image > -jnp.inf) | (image.size == 0))


def _half_squares(residual: Array) -> Array:
    """The method does not use it, so an overflow is no reason to stop."""
    return jnp.minimum(dot(residual, residual) / 2, jnp.finfo(residual.dtype).max)


def _is_acceptable(state: State, residual: Array, move: Array, new: Array) -> Array:
    """Whether to keep a mix or a Newton step, which led to the residual `new`."""
    weights = state.progress.weights
    old, move, new = weights * residual, weights * move, weights * new
    rounding = precision.rounding(old)
    rise = dot(new - old, new + old)
    is_lower = (rise <= 0) | (state.memory.is_level & (max_abs(new - old) <= rounding))
    # A minimum of the residual that is no fixed point must not draw the iteration back for ever.
    is_record = dot(new, new) < (0.99 * state.progress.least) ** 2
    is_onward = (dot(move, old) > 0) | (is_record & ~state.is_plain)
    # A step along a slow mode may leave more in the fast ones than it removes.
    is_accurate = max_abs(new) <= max_abs(move) / 16
    is_accurate &= max_abs(move) <= 1 / 8
    return (is_lower | (state.has_newton & is_accurate)) & is_onward


def _review(problem: Problem, state: State, is_undefined: Array) -> State:
    """Take the result of a test that has ended, and decide whether to begin one or to give up."""
    x, image = lax.stop_gradient((state.iterate.x, state.image))
    problem, check, progress = lax.stop_gradient(problem), state.check, state.progress
    residual, has_ended = _difference(image, x), state.has_newton
    has_drifted = jnp.any(progress.has_drifted)

    def tested() -> tuple[Array, Progress]:
        # Noise is accepted only after a Newton step has had its chance.
        error = certificate.error(problem, check, residual, progress.failures >= 0)
        return error, progress.after_test(check.survey.terms, residual, state.is_plain)

    # Until a test, the whole residual may belong to a slow mode.
    untested = lambda: (
        max_abs(ratio(residual, progress.scale)) / precision.half_digits(x),
        progress,
    )
    error, progress = loops.cond(has_ended, tested, untested)
    error = jnp.where(has_drifted, jnp.maximum(error, 1.0), error)
    is_due = ~check.is_running & ~has_ended & progress.is_due(problem, x, residual)
    is_due &= all_finite(residual)
    is_stuck = progress.has_stalled | (state.fraction < 1 / precision.scale_range(x))
    # Mixes can lead where the plain iteration never goes, so that gets its own try.
    is_lost = error > precision.secant_step(x)
    is_restarting = is_stuck & is_lost & ~state.is_plain
    is_due &= ~is_restarting

    def survey() -> Survey:
        is_noise = progress.is_noise(x, residual)
        return Survey.blank(progress.sizes(x, is_noise), jnp.any(is_noise))

    check = check.begin(is_due, survey, progress.failures >= 1)
    status = first_status(
        (is_undefined, Status.NON_FINITE), (is_stuck & ~is_restarting, Status.STALLED)
    )
    return state._replace(
        iterate=state.iterate._replace(status=status, settled=has_ended & ~has_drifted),
        error=error,
        check=check,
        is_plain=state.is_plain | is_restarting,
        is_restarting=is_restarting,
        progress=progress,
    )

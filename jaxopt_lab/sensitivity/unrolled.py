"""The derivative of a solve as the derivative of its steps.

The solve itself runs as always. Only when it is differentiated are the steps that it took replayed,
without the driver's tests, which have no derivative worth having.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core.driver import Outcome
from jaxopt_lab.core.problem import Problem, Start
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.core.status import Status
from jaxopt_lab.sensitivity.gates import Change, has_answer, zero_unless
from jaxopt_lab.sensitivity.implicit import Derivative, Job
from jaxopt_lab.sensitivity.rule import Point, with_rule
from jaxopt_lab.tracing import modes
from jaxopt_lab.xla import loops
from jaxopt_lab.xla.jaxprs import primitive_names


@dataclass(frozen=True)
class Unrolled(Derivative):
    """Differentiate the steps that were taken, with respect to `x0` as well.

    Use it where the truncated iteration is the model, as in meta-learning. For a solve that
    converges, `Implicit` is cheaper and more accurate.

    Steps of a fixed cost, as those of `Optax`, are differentiated in reverse with checkpoints,
    in memory proportional to `sqrt(max_steps)`. Steps with inner loops, such as a line search,
    cost one forward pass for each number that is differentiated with respect to.

    Examples:
        >>> import jax, jaxopt_lab as jl
        >>> def newton(x0):  # One Newton step on x⁴ leaves two thirds of x.
        ...     return jl.minimize(lambda x: x**4, x0, max_steps=1, derivative=jl.Unrolled()).x
        >>> print(f"{jax.grad(newton)(1.0):.3f}")
        0.667
    """

    def step_limit(self, max_steps: Any) -> int | None:
        return None if isinstance(max_steps, jax.core.Tracer) else int(max_steps)

    def solve(self, job: Job, operand: Any = None) -> Outcome:
        found = job.run(keep_best=False)
        point, ok = Point(found.x, found.fun, found.multipliers), has_answer(found.status)
        inputs, steps = (job.problem, job.start), jnp.where(ok, found.steps, 0)
        point = _attached(job.solver, job.step_limit)(inputs, steps, point, ok)
        return found._replace(**point._asdict())


def _attached(solver: Solver, limit: int | None) -> Callable[..., Point]:
    rule = functools.partial(_attach_jvp, solver, limit)
    return with_rule(lambda inputs, steps, point, ok: point, rule)


def _attach_jvp(
    solver: Solver, limit: int | None, primals: tuple[Any, ...], tangents: Any
) -> tuple[Point, Point]:
    inputs, steps, _, ok = primals
    replay = lambda live: _replay(solver, limit, live[0], live[1], steps)
    tangent = Change(inputs, tangents[0], ok).of(replay)
    return _attached(solver, limit)(*primals), jax.tree.map(lambda t: zero_unless(ok, t), tangent)


def _replay(
    solver: Solver, limit: int | None, problem: Problem, start: Start, steps: Array
) -> Point:
    """The point after `steps` steps, differentiable in both modes."""
    leaves, structure = jax.tree.flatten((problem, start, steps))

    def run(repeat: Callable[..., Any], *leaves: Any) -> Point:
        problem, start, steps = jax.tree.unflatten(structure, leaves)
        state = solver.init(problem, start._replace(x=_into_box(problem, start.x)))
        step = functools.partial(solver.step, problem)
        if state.iterate.pending is not None:  # The start is a step of its own then.
            step, steps = functools.partial(_turns, step), steps + 1
        iterate = repeat(step, state, steps).iterate
        return Point(iterate.x, iterate.fun, iterate.multipliers)

    if limit is not None:
        once = jax.make_jaxpr(functools.partial(run, lambda step, state, _: step(state)))
        if "while" not in primitive_names(once(*jax.tree.map(_abstract, leaves)).jaxpr):
            return run(functools.partial(_checkpointed, limit), *leaves)
    # Forward mode passes through loops, and takes nothing from a branch that is not taken.
    return modes.by_jacobian(functools.partial(run, _looped), jax.jacfwd)(*leaves)


def _turns(turn: Callable[[Any], Any], state: Any) -> Any:
    """One step of a solver that may take several turns over it."""
    going = lambda state: state.iterate.pending & (state.iterate.status == Status.RUNNING)
    waiting = lambda carry: carry[1] | going(carry[0])
    start = state, jnp.asarray(True)
    return loops.while_loop(waiting, lambda c: (turn(c[0]), jnp.asarray(False)), start)[0]


def _abstract(leaf: Any) -> Any:
    return jax.eval_shape(lambda: leaf)


def _into_box(problem: Problem, x: Array) -> Array:
    # Unlike clip, this gives a start that lies on its bound the whole derivative, not half.
    inside = (problem.lower <= x) & (x <= problem.upper)
    return jnp.where(inside, x, problem.clip(x))


def _looped(step: Callable[[Any], Any], state: Any, steps: Array) -> Any:
    return loops.fori_loop(0, steps, lambda _, state: step(state), state)


def _checkpointed(limit: int, step: Callable[[Any], Any], state: Any, steps: Array) -> Any:
    """Up to `limit` steps in two nested scans, each of which stores only its states."""
    side = math.isqrt(max(limit - 1, 0)) + 1

    def repeat(work: Callable[[Array, Any], Any], firsts: Array, state: Any) -> Any:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def body(state: Any, first: Array) -> tuple[Any, None]:
            new = loops.cond(first < steps, lambda: work(first, state), lambda: state)
            return loops.vary(new, axes), None

        return lax.scan(body, loops.vary(state, axes), firsts)[0]

    axes, counts = loops.varying_axes((state, steps)), jnp.arange(side, dtype=jnp.int32)
    block = lambda first, state: repeat(lambda _, state: step(state), first + counts, state)
    return repeat(block, side * counts, state)

"""The public functions for fixed points and for one equation in a bracket."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxopt_lab.api import inputs, running
from jaxopt_lab.api.task import Task, pose
from jaxopt_lab.core.problem import Function
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.sensitivity.fixed_point import FixedPoint
from jaxopt_lab.sensitivity.implicit import Derivative, Implicit, with_conditions
from jaxopt_lab.sensitivity.unrolled import Unrolled
from jaxopt_lab.solvers.fixed_point.bracket import Chandrupatla
from jaxopt_lab.solvers.fixed_point.iteration import Anderson
from jaxopt_lab.tracing.layout import Layout, is_numeric, is_traced


def fixed_point(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    lower: Any = None,
    upper: Any = None,
    trainable: Any = None,
    solver: Anderson | None = None,
    tol: Any = None,
    has_aux: bool = False,
    **options: Any,
) -> Solution:
    """Solve `x = fun(x, *args)`. The arguments not listed are those of `minimize`.

    The solve takes no derivative of `fun`. Neither it nor the derivative of a large answer forms
    a matrix, so memory is linear in the size of `x`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxopt_lab as jl
        >>> solve = lambda a: jl.fixed_point(lambda x: a * jnp.cos(x), 1.0).x
        >>> print(f"{solve(1.0):.3f} {jax.grad(solve)(1.0):.3f}")
        0.739 0.442

    Args:
        fun: A function that returns a pytree shaped like `x0`. Some entries may be minus infinity,
            as the potential of an empty bin is.
        solver: `jl.Anderson()` by default. `jl.Anderson(history=0)` is the plain iteration, and
            `damping` shortens the steps of either.
        tol: The relative error allowed in each entry of `x`, as the Newton step that is left
            estimates it.
        **options: `max_steps`, `warm_start`, `derivative` and the other options of `root`.

    Returns:
        The `Solution`. Its `violation` is the largest `|fun(x) - x|`, and its `fun` is half the
        sum of the squares of those.
    """
    if not isinstance(solver, Anderson | None):
        raise TypeError(
            f"solver must be jl.Anderson(), not {solver!r}. For Newton's method, pass "
            "fun(x) - x to jl.root."
        )
    result = _Image("fun", has_aux=has_aux, layout=inputs.read_start(x0, "x0", trainable)[0])
    task = pose(fun, result, x0, args, lower=lower, upper=upper, tol=tol, trainable=trainable)
    residual = Partial(_displacement, task.problem.objective)
    return _run(task, residual, Anderson() if solver is None else solver, **options)


def root_scalar(
    fun: Callable[..., Any],
    lower: Any,
    upper: Any,
    args: Any = (),
    *,
    tol: Any = None,
    has_aux: bool = False,
    **options: Any,
) -> Solution:
    """Solve `fun(x, *args) == 0` for a number between two ends at which its signs differ.

    The solve takes no derivative of `fun`. Use `jax.vmap` for many equations.

    Examples:
        >>> import jaxopt_lab as jl
        >>> print(f"{jl.root_scalar(lambda x: x**3 - 8, 0.0, 1e10).x:.4f}")
        2.0000

    Args:
        lower: One end. `fun` may be infinite there.
        upper: The other end. The two may come in either order.
        tol: The relative error allowed in `x`. The default asks for all digits.
        **options: `max_steps`, `history` and the other options of `root`.

    Returns:
        The `Solution`. Its `violation` is `|fun(x)|`, and its `fun` is half the square of that.
        The status is `INFEASIBLE` if the signs at the ends are equal, or if the sign changes at a
        pole or a jump.
    """
    for name, end in {"lower": lower, "upper": upper}.items():
        if not (is_numeric(end) and np.ndim(end) == 0) or jnp.iscomplexobj(end):
            raise TypeError(
                f"{name} must be one real number, not {end!r:.80}. Give the two ends apart, and "
                "use jax.vmap for several brackets."
            )
    if options.pop("solver", None) is not None:
        raise TypeError("root_scalar has one method. Leave solver out, or use jl.root.")
    if isinstance(options.get("derivative"), Unrolled):
        raise TypeError("The steps of root_scalar have no useful derivative. Leave derivative out.")
    dtype = inputs.float_type(lower, upper)
    xp: Any = jnp if is_traced((lower, upper)) else np
    # As a bound, the largest float would stand for infinity.
    farthest = float(jnp.finfo(dtype).max) / 2
    ends = [xp.clip(inputs.read_limits(end, dtype), -farthest, farthest) for end in (lower, upper)]
    low, high = xp.minimum(*ends), xp.maximum(*ends)
    tol = 2 * float(jnp.finfo(dtype).eps) if tol is None else tol
    result = inputs.Result("fun", scalar=True, has_aux=has_aux)
    task = pose(fun, result, low, args, lower=low, upper=high, tol=tol)
    return _run(task, task.problem.objective, Chandrupatla(), **options)


def _run(
    task: Task,
    residual: Function,
    solver: Solver,
    *,
    max_steps: Any = None,
    time_limit: Any = None,
    warm_start: Solution | None = None,
    derivative: Derivative = Implicit(),
    history: bool = False,
    callback: running.Callback | None = None,
    progress: running.Progress = False,
) -> Solution:
    problem = dataclasses.replace(task.problem, residual=residual)
    return running.run(
        dataclasses.replace(task, problem=problem),
        lambda _: solver,
        solver=solver,
        max_steps=max_steps,
        time_limit=time_limit,
        warm_start=warm_start,
        derivative=with_conditions(derivative, FixedPoint(solver)),
        history=history,
        callback=callback,
        progress=progress,
        key=None,
    )


def _displacement(image: Function, x: Array) -> Array:
    return image(x) - x


@dataclass(frozen=True)
class _Image(inputs.Result):
    """Checks that a map returns what it was given, and takes the unknowns from that."""

    layout: Layout = dataclasses.field(kw_only=True)

    def __call__(self, returned: Any) -> tuple[Any, Any]:
        value, aux = self.split(returned)
        if isinstance(value, list | tuple) and jax.tree_util.treedef_is_leaf(self.layout.treedef):
            value = jnp.asarray(value) if all(map(jnp.isscalar, value)) else value
        kinds = lambda arrays: [(np.shape(v), jnp.iscomplexobj(v)) for v in arrays]
        wanted = [(slot.shape, slot.is_complex) for slot in self.layout.arrays]
        fits = jax.tree.structure(value) == self.layout.treedef
        if not fits or kinds(self.layout.numbers(value)) != wanted:
            raise ValueError(
                "fun must return a pytree with the structure and shapes of x0, complex where x0 "
                f"is, not {jax.tree.map(np.shape, value)!r:.120}. Pass has_aux=True if it returns "
                "(image, aux)."
            )
        return [jnp.asarray(v) for v in self.layout.numbers(value)], aux

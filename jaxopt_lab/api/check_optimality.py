"""The front door for examining a point, wherever it came from."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lab.api import inputs
from jaxopt_lab.api.task import Task, pose
from jaxopt_lab.core.problem import Multipliers
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.sensitivity import curvature
from jaxopt_lab.sensitivity.diagnosis import PointKind, diagnose
from jaxopt_lab.tracing import cache
from jaxopt_lab.tracing.layout import is_traced
from jaxopt_lab.xla.memory import require_memory

_MESSAGES = {
    PointKind.MINIMUM: "A strict local minimum: the second-order sufficient conditions hold.",
    PointKind.MAXIMUM: "A strict local maximum: the second-order sufficient conditions hold.",
    PointKind.SADDLE: "Stationary, but the objective both falls and rises along feasible paths.",
    PointKind.NOT_MINIMUM: (
        "Stationary, and the objective falls along a feasible path. Second derivatives cannot "
        "tell whether it is a maximum or a saddle."
    ),
    PointKind.UNDECIDED: (
        "The KKT conditions hold, but second derivatives cannot decide: some direction is flat, or "
        "the constraints are degenerate. If the problem is convex, this is a minimum."
    ),
    PointKind.NOT_STATIONARY: (
        "No multipliers balance the gradient to within tol. If licq holds, the point is neither a "
        "minimum nor a maximum; raise tol for a point that is known only roughly."
    ),
    PointKind.INFEASIBLE: "The point misses a constraint or a bound (ineq >= 0 is feasible).",
    PointKind.NON_FINITE: "A function or its gradient is NaN or infinite at the point.",
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class OptimalityReport:
    """What `check_optimality` found: a pytree of arrays that prints as a short report.

    Attributes:
        kind: The verdict, as the integer value of a member of `report.Kind`: `MINIMUM`,
            `MAXIMUM`, `SADDLE`, `NOT_MINIMUM`, `UNDECIDED`, `NOT_STATIONARY`, `INFEASIBLE` or
            `NON_FINITE`.
        is_kkt: Whether the point is feasible and meets the first-order conditions of a minimum.
        fun: The objective.
        optimality: The relative error in stationarity and complementarity.
        violation: The largest miss of a constraint or bound.
        multipliers: Those that best balance the gradient, as in `Solution`. At a point that is
            stationary only as a maximum is, those of inequalities and bounds are not positive.
        active: Booleans in the places of the multipliers.
        licq: Whether the gradients of the active constraints are independent.
        strict_complementarity: Whether every active inequality and bound has a multiplier.
        curvatures: The eigenvalues, rising, of the Lagrangian's Hessian on the directions that keep
            the equalities and the constraints with a multiplier. NaN fills the remaining places.
        duality_gap: For a convex quadratic or linear program, `fun` minus the dual value of the
            multipliers, so a bound on how far `fun` is above the minimum. For other problems it
            is the gap of the local quadratic model, and NaN if that is not convex.
    """

    Kind: ClassVar[type[PointKind]] = PointKind

    kind: Array
    is_kkt: Array
    fun: Array
    optimality: Array
    violation: Array
    multipliers: Multipliers
    active: Multipliers
    licq: Array
    strict_complementarity: Array
    curvatures: Array
    duality_gap: Array

    @property
    def is_minimum(self) -> Array:
        """Whether the point is shown to be a strict local minimum."""
        return self.kind == int(PointKind.MINIMUM)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.kind, jax.Array | np.ndarray | np.generic):
            return f"OptimalityReport(kind={self.kind!r}, ...)"
        if np.ndim(self.kind):
            kinds, counts = np.unique(np.asarray(self.kind), return_counts=True)
            tally = (f"{n} {PointKind(k).name}" for k, n in zip(kinds, counts, strict=True))
            return f"Batch of {self.kind.size} points: {', '.join(tally)}"
        kind, bends = PointKind(int(self.kind)), np.asarray(self.curvatures)
        bends = bends[~np.isnan(bends)]
        rows = {
            "fun": f"{self.fun:.10g}",
            "optimality": f"{self.optimality:.1e}",
            "violation": f"{self.violation:.1e}",
            "active (multiplier)": self._active_rows(),
            "licq": bool(self.licq),
            "strict_complementarity": bool(self.strict_complementarity),
            "curvatures": _shortened([f"{value:.4g}" for value in bends]),
        }
        if not np.isnan(self.duality_gap):
            rows["duality_gap"] = f"{self.duality_gap:.1e}"
        lines = [f"  {name:<24}{value}" for name, value in rows.items()]
        return "\n".join([kind.name, textwrap.fill(_MESSAGES[kind], 96), *lines])

    def _active_rows(self) -> str:
        entries = []
        pairs = jax.tree.leaves_with_path(self.active), jax.tree.leaves(self.multipliers)
        for (path, mask), values in zip(*pairs, strict=True):
            name, values = jax.tree_util.keystr(path)[1:], np.asarray(values)
            for place in np.argwhere(np.asarray(mask)):
                index = place.tolist() or ""
                entries.append(f"{name}{index} ({values[tuple(place)]:.4g})")
        return _shortened(entries)


def _shortened(entries: list[str]) -> str:
    if len(entries) > 6:
        entries = [*entries[:3], f"{len(entries) - 5} more", *entries[-2:]]
    return ", ".join(entries) or "none"


def check_optimality(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    trainable: Any = None,
    tol: Any = None,
    has_aux: bool = False,
) -> OptimalityReport:
    """Say whether `x` is a minimum, a maximum or a saddle, and why.

    It needs only the point, which may come from any solver or from algebra: it finds the active
    set and the multipliers itself. It works under `jit` and `vmap`. Its matrices are dense, so
    its time grows with the cube of the size. Arguments not listed are those of `minimize`.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lab as jl
        >>> report = jl.check_optimality(jnp.sum, [1.0, 1.0], eq=lambda x: x @ x - 2)
        >>> print(report.Kind(int(report.kind)).name, f"{report.multipliers.eq:.2f}")
        MAXIMUM 0.50

    Args:
        x: The point, shaped like an `x0`, or a `Solution`.
        tol: As for a [solve](status.md#what-success-means), but 1e-5 in float64, 1e-3 in float32.
    """
    x = x.x if isinstance(x, Solution) else x
    layout, _ = inputs.read_start(x, "x", trainable)
    if tol is None:
        tol = 1e-5 if layout.dtype.itemsize == 8 else 1e-3
    result = inputs.Result("fun", scalar=True, has_aux=has_aux)
    task = pose(
        fun,
        result,
        x,
        args,
        eq=eq,
        ineq=ineq,
        lower=lower,
        upper=upper,
        tol=tol,
        trainable=trainable,
    )
    size, rows = task.problem.size, task.problem.n_rows
    require_memory(
        8 * (3 * size + rows) ** 2 * layout.dtype.itemsize,
        f"check_optimality with {size:,} variables and {rows:,} constraints",
        "Read optimality and violation from the Solution, which needs no dense matrix.",
    )
    return _check(task)


@cache.jit()
def _check(task: Task) -> OptimalityReport:
    task = lax.stop_gradient(task)
    problem = curvature.with_curvature(task.problem, "check_optimality")
    kind, is_kkt, fun, violation, found = diagnose(problem, jnp.asarray(task.x0))
    return OptimalityReport(
        kind=kind,
        is_kkt=is_kkt,
        fun=fun,
        optimality=found.optimality,
        violation=violation,
        multipliers=task.shapes.multipliers(found.multipliers),
        active=jax.tree.map(lambda mask: mask != 0, task.shapes.multipliers(found.active)),
        licq=found.licq,
        strict_complementarity=found.strict,
        curvatures=found.curvatures,
        duality_gap=found.duality_gap,
    )

"""The sparse algebra of a problem, found once for each structure and kept."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.sparse import Pattern, SparseAlgebra, Sparsity, colouring
from jaxopt_lab.linalg.sparse.ordering import as_band
from jaxopt_lab.linalg.sparse.pattern import NoUsefulPattern
from jaxopt_lab.xla import loops, memory

_TRACED_INDEX = (
    ". An index array is traced, and so cannot be followed: keep it out of the arguments of jit "
    "and vmap, and build it with NumPy"
)


class Request(NamedTuple):
    """What to analyse.

    Attributes:
        of_residual: Whether the method works on the residual's Jacobian, and needs no Hessian.
        insist: Whether the user asked for sparsity. Then it need not pay.
        band_only: Whether the problem is so small that a call to the host would not pay.
        given: The user's patterns.
    """

    of_residual: bool
    insist: bool = False
    band_only: bool = False
    given: Sparsity = Sparsity()


class Refusal(NamedTuple):
    """Why a problem has no sparse algebra. The user should hear of a reason that is unexpected."""

    reason: str
    is_unexpected: bool

    def __str__(self) -> str:
        return f"No useful sparsity was found: {self.reason}."


def sparse_algebra(problem: Problem, request: Request) -> SparseAlgebra | Refusal:
    unbounded = dataclasses.replace(problem, lower_bound=None, upper_bound=None)
    leaves, structure = jax.tree.flatten(unbounded)
    earlier = _analyses((structure, tuple(map(jax.typeof, leaves)), request))
    for indices, result in earlier:
        if all(_digest(leaves[i]) == digest for i, digest in indices.items()):
            return result
    analysis = _Analysis(leaves, structure, request)
    try:
        result = analysis.algebra(problem)
    except NoUsefulPattern as reason:
        if request.band_only:
            # Dense matrices cost little here, and less than a new analysis for new indices.
            analysis.read.clear()
        is_traced = any(_digest(leaves[i]) is None for i in analysis.read)
        result = Refusal(f"{reason}{_TRACED_INDEX if is_traced else ''}", is_traced)
    except _DetectionError as error:
        result = Refusal(f"the analysis failed with {error.__cause__!r}", True)
    earlier[:] = [({i: _digest(leaves[i]) for i in analysis.read}, result), *earlier[:3]]
    return result


@functools.lru_cache(maxsize=16)
def _analyses(key: Hashable) -> list[tuple[dict[int, bytes | None], SparseAlgebra | Refusal]]:
    """The results for one structure, each with the index arrays on which it rests."""
    return []


def _digest(leaf: Any) -> bytes | None:
    is_traced = isinstance(leaf, jax.core.Tracer)
    return None if is_traced else hashlib.blake2b(np.asarray(leaf).tobytes()).digest()


class _DetectionError(Exception):
    """Detection broke down. The solve can go on without it."""


class _Analysis:
    """Detects and colours. `read` collects the leaves whose values it asked for."""

    def __init__(self, leaves: list[Any], structure: Any, request: Request) -> None:
        self._leaves, self._structure, self._request = leaves, structure, request
        self.read: set[int] = set()

    def algebra(self, problem: Problem) -> SparseAlgebra:
        of_residual, insist, band_only, given = self._request
        vector = _residual if of_residual else _constraints
        x = jax.ShapeDtypeStruct((problem.size,), problem.dtype)
        n, m = x.size, jax.eval_shape(vector, problem, x, None).size
        # Beyond the first bound the analysis itself would take too much time and memory, and
        # beyond the second dense matrices are quicker.
        limit = 5_000_000 + 50 * (n + m)
        if not insist:
            limit = min(limit, n * m // 4 if of_residual else (n + m) * max(n + m, 500) // 10)
        most_passes = 4 * limit // (n + m)
        _check_shapes(given, n, m)

        jacobian = given.jacobian or self._detect(vector, problem, limit)
        rows = colouring.of_jacobian(jacobian, most_passes)
        try:
            hessian = _symmetric(given.hessian or self._detect(_gradient, problem, limit))
            curvature = colouring.of_hessian(hessian, most_passes)
        except (NoUsefulPattern, _DetectionError):
            if not of_residual:
                raise
            curvature = None
        corner = Pattern([], [], (n, n)) if of_residual else hessian
        if not insist and as_band(corner, jacobian) is None:
            from jaxopt_lab.linalg.sparse import host

            if band_only:
                raise NoUsefulPattern("it is not a narrow band")
            if not memory.fits(host.bytes_needed(corner, jacobian), on_host=True):
                raise NoUsefulPattern("the factors would not fit in memory")
        return SparseAlgebra(rows, curvature, verify=given != Sparsity())

    def _detect(self, vector: Callable[..., Any], problem: Problem, limit: int) -> Pattern:
        from jaxopt_lab.linalg.sparse.detection import jacobian_pattern

        axes = loops.varying_axes(self._leaves)

        def fun(x: Any, multipliers: Any, *leaves: Any) -> Any:
            return vector(self._structure.unflatten(leaves), loops.vary(x, axes), multipliers)

        def value(i: int) -> np.ndarray | None:
            self.read.add(i)
            leaf = self._leaves[i]
            return None if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)

        shapes = (jax.ShapeDtypeStruct((k,), problem.dtype) for k in (problem.size, problem.n_rows))
        # New floating-point data must never change the pattern, or it would compile again.
        known = {
            2 + i: functools.partial(value, i)
            for i, leaf in enumerate(self._leaves)
            if any(jnp.issubdtype(jax.typeof(leaf).dtype, kind) for kind in (jnp.integer, bool))
        }
        try:
            return jacobian_pattern(fun, [*shapes, *self._leaves], known, limit)
        except NoUsefulPattern:
            raise
        except Exception as error:
            raise _DetectionError from error


def _constraints(problem: Problem, x: Any, multipliers: Any) -> Any:
    return problem.constraints(x)


def _residual(problem: Problem, x: Any, multipliers: Any) -> Any:
    assert problem.residual is not None
    return problem.residual(x)


def _gradient(problem: Problem, x: Any, multipliers: Any) -> Any:
    return jax.grad(problem.lagrangian)(x, multipliers)


def _symmetric(pattern: Pattern) -> Pattern:
    rows, columns = pattern.rows, pattern.columns
    return Pattern(np.r_[rows, columns], np.r_[columns, rows], pattern.shape)


def _check_shapes(given: Sparsity, n: int, m: int) -> None:
    for name, pattern, shape in [
        ("jacobian", given.jacobian, (m, n)),
        ("hessian", given.hessian, (n, n)),
    ]:
        if pattern is not None and pattern.shape != shape:
            raise ValueError(
                f"Sparsity: {name} has shape {pattern.shape}, but this problem needs {shape}, "
                "with a column for each entry of the flattened x0."
            )

"""Square, symmetric and least-squares systems for a matrix that is known by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.svd import reciprocal
from jaxopt_lab.linalg.vectors import dot, eps, matvec, max_abs, norm, scatter_pattern, vecmat
from jaxopt_lab.xla import loops

Linear = Callable[[Array], Array]

# A row can be nearly orthogonal to one probe, but hardly to four.
_PROBES = 4
# Probes are too rough to improve a row whose size is within this factor of one.
_ORDINARY = 4.0
_MOST_SCALING_PASSES, _MOST_REFINEMENTS = 30, 3
# The Krylov vectors in a cycle of GMRES, and the earlier corrections that join them.
_RESTART, _KEPT = 40, 3


def solve_square(mv: Linear, b: Array, precondition: Linear | None = None) -> Array:
    """The `x` with `mv(x) = b`, for flat vectors. It does not differentiate.

    The result is NaN unless its true residual is small, in equations scaled to one size.

    Args:
        mv: The product with a square matrix. JAX must be able to transpose it.
        b: The right-hand side.
        precondition: A linear function that roughly undoes `mv`, and that JAX can transpose.
    """
    rows, columns = equilibrate(mv, transposed(mv, b), jnp.ones_like(b))
    return _refine(mv, b, rows, columns, _spread(rows) * _spread(columns), precondition)


def solve_symmetric(mv: Linear, b: Array, first: Array, rtol: Array | float = 0.0) -> Array:
    """Likewise for a symmetric matrix, which `first` scales roughly.

    If the equations contradict each other, the result is a least-squares one. A relative residual
    of `rtol` is not pursued.
    """
    scale = lax.stop_gradient(equilibrate(mv, mv, first)[0])
    return _refine(mv, b, scale, scale, _spread(scale / first) ** 2, is_symmetric=True, rtol=rtol)


def _refine(
    mv: Linear,
    b: Array,
    rows: Array,
    columns: Array,
    spread: Array,
    inverse: Linear | None = None,
    is_symmetric: bool = False,
    rtol: Array | float = 0.0,
) -> Array:
    """Iterative refinement. If the units `spread` widely, later rounds have Skeel's scaling.

    Products show the scales of a sparse matrix only roughly. A first solution shows them well, and
    with each equation divided by the size of its terms, a small residual is small in any units.
    """
    is_mixed, most_steps = spread > _ORDINARY**2, 10 * b.size + 1000
    rmv = mv if is_symmetric else transposed(mv, b)
    # A relative residual below this is not worth another round, in the norm or in any one row.
    small = jnp.maximum(precision.solved(b), _ORDINARY**2 * jnp.asarray(rtol, b.dtype))

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, answer, rows, columns, rounds, _ = carry
        unscale = lambda y: columns * y if inverse is None else inverse(y / rows)
        scaled, size = lambda y: rows * mv(unscale(y)), norm(rows * b)
        goal, left = (precision.negligible(b) + rtol) * size, lambda x: rows * (b - mv(x))
        x += unscale((minres if is_symmetric else gmres)(scaled, left(x), goal, most_steps))
        terms = rows * (row_sizes(lambda signs: mv(signs * x), b) + jnp.abs(b))
        # Rounding leaves a residual that grows with x. Near a singular matrix that proves nothing.
        allowed = jnp.clip(4 * eps(b) * norm(terms), small * size, precision.secant_step(b) * size)
        if is_symmetric:
            is_least = norm(scaled(left(x))) <= 10 * precision.noise(b) * norm(left(x))
            allowed = jnp.where(is_least, size, allowed)
        else:
            # Restarts stagnate if the eigenvalues surround the origin, which is no matter to LSQR.
            rest = lambda: lsqr(scaled, transposed(scaled, b), left(x), goal, eps(b), most_steps)
            x = loops.when(norm(left(x)) > allowed, lambda: x + unscale(rest()), x)
        residual = b - mv(x)
        is_solved = norm(rows * residual) <= allowed
        # Where the solution vanishes, its terms are only rounding.
        weights = rows / jnp.maximum(terms, precision.half_digits(b) * max_abs(terms))
        backward_error = max_abs(weights * residual)
        skeel = weights, reciprocal(row_sizes(lambda signs: rmv(weights * signs), b))
        if is_symmetric:
            skeel = (jnp.sqrt(skeel[0] * skeel[1]),) * 2
        rows, columns = loops.select(is_mixed & (skeel[1] > 0), skeel, (rows, columns))
        is_rough = is_mixed & ((rounds == 0) | (backward_error > small))
        going = (~is_solved | is_rough) & (rounds < _MOST_REFINEMENTS)
        return x, jnp.where(is_solved, x, answer), rows, columns, rounds + 1, going

    zeros, is_needed = jnp.zeros_like(b), jnp.any(b != 0)
    unknown = jnp.where(is_needed, jnp.nan, zeros)
    start: tuple[Array, ...] = (zeros, unknown, rows, columns, jnp.int32(0), is_needed)
    return loops.while_loop(lambda carry: carry[5], improve, start)[1]


def _spread(factors: Array) -> Array:
    return jnp.max(factors) / jnp.min(factors)


def transposed(mv: Linear, like: Array) -> Linear:
    """The transpose of a linear function of vectors like `like`."""
    axes = loops.varying_axes(like)
    return lambda v: jax.linear_transpose(mv, like)(loops.vary(v, axes))[0]


def row_sizes(mv: Linear, like: Array) -> Array:
    """About the largest magnitude in each row, from products with vectors like `like`."""
    axes = loops.varying_axes(like)
    image = lambda k: jnp.abs(mv(loops.vary(scatter_pattern(like, k), axes)))
    widen = lambda k, sizes: jnp.maximum(sizes, image(k))
    return loops.fori_loop(0, _PROBES, widen, loops.placeholder(lambda: image(0)))


def equilibrate(mv: Linear, rmv: Linear, first: Array) -> tuple[Array, Array]:
    """Ruiz's factors for the rows and the columns of a square matrix, from estimated sizes."""

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, columns, passes, _ = carry
        across = rows * row_sizes(lambda v: mv(columns * v), first)
        down = across if rmv is mv else columns * row_sizes(lambda v: rmv(rows * v), first)
        sizes = jnp.stack([across, down])
        is_odd = (sizes > 0) & ((sizes < 1 / _ORDINARY) | (sizes > _ORDINARY))
        roots = jnp.sqrt(jnp.where(is_odd, sizes, 1.0))
        return rows / roots[0], columns / roots[1], passes + 1, jnp.any(is_odd)

    going = lambda carry: carry[3] & (carry[2] < _MOST_SCALING_PASSES)
    start: tuple[Array, ...] = (first, first, jnp.int32(0), jnp.asarray(True))
    rows, columns, *_ = loops.while_loop(going, improve, start)
    return rows, columns


def gmres(mv: Linear, b: Array, goal: Array, max_steps: int) -> Array:
    """Restarted GMRES, until the true residual reaches `goal` or stops falling.

    Each cycle also searches along the last few corrections, which keeps most of the pace of the
    unrestarted method (Baker, Jessup and Manteuffel, 2005).
    """
    fresh = min(b.size, _RESTART)
    kept = _KEPT if fresh < b.size else 0
    width = fresh + kept
    places = jnp.arange(width + 1, dtype=jnp.int32)

    def cycle(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, length, _, earlier, steps = carry

        def extend(inner: tuple[Array, ...]) -> tuple[Array, ...]:
            k, basis, rotation, triangle, _ = inner
            image = mv(jnp.where(k < fresh, basis[k], earlier[k - fresh]) if kept else basis[k])
            reach, column = norm(image), jnp.zeros_like(rotation[0])
            for _ in range(2):  # Gram-Schmidt twice is orthogonal to rounding.
                overlaps = matvec(basis, image)
                image, column = image - vecmat(overlaps, basis), column + overlaps
            below, column = norm(image), matvec(rotation, column)
            pivot = jnp.hypot(column[k], below)
            is_new = pivot > eps(b) * reach
            cos, sin = column[k] / pivot, below / pivot
            pair = rotation[k], rotation[k + 1]
            turned = rotation.at[k].set(cos * pair[0] + sin * pair[1])
            turned = turned.at[k + 1].set(cos * pair[1] - sin * pair[0])
            grown = triangle.at[:, k].set(jnp.where(places == k, pivot, column)[:width])
            basis = basis.at[k + 1].set(image * reciprocal(below))
            going = is_new & (k + 1 < width) & (length * jnp.abs(turned[k + 1, 0]) > goal)
            old = k, rotation, triangle
            k, rotation, triangle = loops.select(is_new, (k + 1, turned, grown), old)
            return k, basis, rotation, triangle, going

        basis = jnp.zeros((width + 1, b.size), b.dtype).at[0].set(residual / length)
        eye = jnp.eye(width + 1, dtype=b.dtype)
        first: tuple[Array, ...] = (places[0], basis, eye, eye[1:, 1:], jnp.asarray(True))
        k, basis, rotation, triangle, _ = loops.while_loop(lambda inner: inner[4], extend, first)
        target = jnp.where(places < k, length * rotation[:, 0], 0.0)[:width]
        weights = jax.scipy.linalg.solve_triangular(triangle, target)
        move = vecmat(weights, jnp.concatenate([basis[:fresh], earlier]))
        left = b - mv(x + move)
        earlier = jnp.concatenate([(move * reciprocal(norm(move)))[None], earlier])[:kept]
        better = loops.select(norm(left) < length, (x + move, left, norm(left)), carry[:3])
        return *better, length, earlier, steps + k

    going = lambda c: (c[2] > goal) & (c[2] < 0.99 * c[3]) & (c[5] < max_steps)
    none, size = jnp.zeros((kept, b.size), b.dtype), norm(b)
    start: tuple[Array, ...] = (jnp.zeros_like(b), b, size, 2 * size, none, jnp.int32(0))
    return loops.while_loop(going, cycle, start)[0]


def least_squares(mv: Linear, rmv: Linear, b: Array, rtol: float) -> Array:
    """An `x` that minimises `|A x - b|`, to the relative tolerance `rtol`.

    LSQR always converges, but at the pace of the squared condition number. A square system tries
    BiCGStab first, which is much quicker on discretised equations, and LSQR finishes what is left.
    """
    size, goal = jax.eval_shape(rmv, b).size, rtol * norm(b)
    most_steps = 10 * min(size, b.size) + 50
    if size != b.size:
        return lsqr(mv, rmv, b, goal, rtol, most_steps)
    x = bicgstab(mv, b, goal, most_steps // 10)
    left = b - mv(x)
    # On a singular system BiCGStab drifts along the null space, so a partial answer is no use.
    helped = norm(left) <= rtol**0.5 * norm(b)
    x, left = loops.select(helped, (x, left), (jnp.zeros_like(x), b))
    return x + lsqr(mv, rmv, left, goal, rtol, most_steps)


class _Lsqr(NamedTuple):
    x: Array
    left: Array
    right: Array
    direction: Array
    alpha: Array
    pivot: Array
    residual: Array
    gradient: Array
    steps: Array


def lsqr(mv: Linear, rmv: Linear, b: Array, goal: Array, rtol: float, max_steps: int) -> Array:
    """The shortest minimiser, by Golub-Kahan bidiagonalisation (Paige and Saunders, 1982).

    It stops once the residual is down to `goal`, or its gradient has shrunk by `rtol^1.5` or to
    rounding: the gradient hides a weak direction by the square of its singular value.
    """

    def normalised(v: Array) -> tuple[Array, Array]:
        length = jnp.sqrt(dot(v, v))
        return v * reciprocal(length), length

    def advance(s: _Lsqr) -> _Lsqr:
        left, beta = normalised(mv(s.right) - s.alpha * s.left)
        right, alpha = normalised(rmv(left) - beta * s.right)
        inverse = reciprocal(jnp.hypot(s.pivot, beta))
        cos, sin = s.pivot * inverse, beta * inverse
        x = s.x + (cos * s.residual * inverse) * s.direction
        direction = right - (sin * alpha * inverse) * s.direction
        residual = sin * s.residual
        gradient = residual * alpha * jnp.abs(cos)
        return _Lsqr(
            x, left, right, direction, alpha, -cos * alpha, residual, gradient, s.steps + 1
        )

    left, beta = normalised(b)
    right, alpha = normalised(rmv(left))
    start = _Lsqr(0 * right, left, right, right, alpha, alpha, beta, alpha * beta, jnp.int32(0))
    # For columns of about unit length, rounding leaves a gradient of eps times the residual.
    level = lambda s: jnp.maximum(rtol**1.5 * start.gradient, 10 * eps(b) * s.residual)
    going = lambda s: (s.residual > goal) & (s.gradient > level(s)) & (s.steps < max_steps)
    return loops.while_loop(going, advance, start).x


def bicgstab(mv: Linear, b: Array, goal: Array, max_steps: int) -> Array:
    """Van der Vorst's method (1992). It may break down or diverge, so check the result."""
    # The usual shadow vector, b itself, breaks down at once on a skew or permuted matrix.
    shadow, size = scatter_pattern(b), norm(b)
    over = lambda top, bottom: top / jnp.where(bottom == 0, jnp.inf, bottom)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, steps = carry
        image = mv(direction)
        rho = dot(shadow, residual)
        alpha = over(rho, dot(shadow, image))
        half = residual - alpha * image
        turned = mv(half)
        omega = over(dot(turned, half), dot(turned, turned))
        residual = half - omega * turned
        beta = over(dot(shadow, residual), rho) * over(alpha, omega)
        x += alpha * direction + omega * half
        return x, residual, residual + beta * (direction - omega * image), steps + 1

    def going(carry: tuple[Array, ...]) -> Array:
        left = jnp.sqrt(dot(carry[1], carry[1]))
        return (left > goal) & (left * eps(b) < size) & (carry[3] < max_steps)

    start: tuple[Array, ...] = (jnp.zeros_like(b), b, b, jnp.int32(0))
    return loops.while_loop(going, advance, start)[0]


class _Minres(NamedTuple):
    """Pairs hold the older value first."""

    x: Array
    basis: tuple[Array, Array]
    directions: tuple[Array, Array]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    coupling: Array
    residual: Array
    steps: Array


def minres(multiply: Linear, rhs: Array, goal: Array, max_steps: int) -> Array:
    """Solve a symmetric system, which may be indefinite or singular (Paige and Saunders, 1975).

    The matrix should have rows of about unit length. If the equations contradict each other, the
    result is a least-squares one.
    """
    size = norm(rhs)

    def advance(s: _Minres) -> _Minres:
        image = multiply(s.basis[1])
        centre = dot(s.basis[1], image)
        image = image - centre * s.basis[1] - s.coupling * s.basis[0]
        coupling = norm(image)
        # The two previous Givens rotations act on the new column of the tridiagonal matrix.
        far, carried = s.sines[0] * s.coupling, s.cosines[0] * s.coupling
        near = s.cosines[1] * carried + s.sines[1] * centre
        unrotated = s.cosines[1] * centre - s.sines[1] * carried
        pivot = jnp.hypot(unrotated, coupling)
        # This is the length of the residual's image, for a residual of length one.
        is_least = jnp.hypot(unrotated, s.cosines[1] * coupling) <= precision.noise(rhs)
        # Then no step can lower the residual, and a rotation of zeros ends the loop.
        inverse = jnp.where(is_least, 0.0, 1 / pivot)
        cos, sin = unrotated * inverse, coupling * inverse
        direction = (s.basis[1] - far * s.directions[0] - near * s.directions[1]) * inverse
        return _Minres(
            s.x + cos * s.residual * direction,
            (s.basis[1], image / jnp.where(coupling > 0, coupling, 1.0)),
            (s.directions[1], direction),
            (s.cosines[1], cos),
            (s.sines[1], sin),
            coupling,
            -sin * s.residual,
            s.steps + 1,
        )

    zeros, zero, one = jnp.zeros_like(rhs), jnp.zeros_like(size), jnp.ones_like(size)
    first = rhs / jnp.where(size > 0, size, 1.0)
    pairs = (zeros, first), (zeros, zeros), (one, one), (zero, zero)
    start = _Minres(zeros, *pairs, zero, size, jnp.asarray(0))
    going = lambda s: (jnp.abs(s.residual) > goal) & (s.steps < max_steps)
    return loops.while_loop(going, advance, start).x

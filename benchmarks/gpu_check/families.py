"""A problem for each family of solvers, whose answer is `centre + p * slope` for any `p`.

All have products of matrices, which a GPU rounds to ten bits unless it is told otherwise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl


class Family(NamedTuple):
    """`solve(offset, start)` gives `x` and the status. `offset(x)` is `x` less the answer."""

    size: int
    solve: Callable
    status: jl.Status = jl.Status.CONVERGED
    needs: tuple = ()

    def batch(self, lanes):
        """A function that gives statuses and the errors in `x` and the gradient, and its input."""
        rng = np.random.default_rng(0)
        centre = rng.uniform(1, 2, self.size) * rng.choice([-1, 1], self.size)
        slope, is_solved = rng.uniform(0.2, 0.5, self.size), self.status == jl.Status.CONVERGED

        def along(p, start):
            offset = lambda x: x - (centre + p * slope)
            x, status = self.solve(offset, start)
            return jnp.sum(x * slope) / (slope @ slope), (jnp.asarray(status), offset(x))

        def lane(p, start):
            # A failed solve has no answer to compare, and a gradient of zero.
            gradient, (status, error) = jax.grad(along, has_aux=True)(p, start)
            return status, error if is_solved else jnp.zeros(1), gradient - int(is_solved)

        starts = centre + rng.uniform(-0.5, 0.5, (lanes, self.size))
        return jax.vmap(lane), (jnp.linspace(-1, 1, lanes), jnp.asarray(starts))


def matrix(rows, columns):
    return np.random.default_rng([rows, columns]).normal(size=(rows, columns)) / columns**0.5


def bowl(y):
    return jnp.sum(jnp.cosh(matrix(3 * y.size, y.size) @ y / 2)) + jnp.sum(y**2) / 2


def residual(y, rows):
    return jnp.append(jnp.sinh(matrix(rows, y.size) @ y / 2), y)


def contraction(y):
    return jnp.tanh(matrix(y.size, y.size) @ y) / 3


def result(solution):
    return solution.x, solution.status


def smooth(solver=None):
    return lambda offset, x0: result(jl.minimize(lambda x: bowl(offset(x)), x0, solver=solver))


def bounded(solver=None):
    def solve(offset, x0):
        active = np.arange(x0.size) % 3 == 0
        cost = lambda x: bowl(offset(x)) + jnp.sum(active * offset(x))
        return result(jl.minimize(cost, x0, lower=-offset(0.0) - ~active, solver=solver))

    return solve


def constrained(solver=None, gap=None):
    """Both multipliers are one. With a `gap`, a third row contradicts the second."""

    def solve(offset, x0):
        first, second = matrix(2, x0.size)
        cost = lambda x: bowl(offset(x)) + (first + second) @ offset(x)
        eq, row = lambda x: jnp.sinh(first @ offset(x)), lambda x: second @ offset(x)
        curved = lambda x: row(x) - jnp.sum(offset(x) ** 2) / 8
        ineq = curved if gap is None else lambda x: (row(x), -gap - row(x))
        return result(jl.minimize(cost, x0, eq=eq, ineq=ineq, solver=solver))

    return solve


def stages(offset, x0):
    def dynamics(x):
        state, control = offset(x).reshape(-1, 2).T
        return state - 0.8 * jnp.append(0.0, jnp.sin(state[:-1])) - control

    cost = lambda x: jnp.sum(jnp.cosh(offset(x)))
    return result(jl.minimize(cost, x0, eq=dynamics, lower=-offset(0.0) - 1))


def network(offset, x0):
    """Random neighbours leave no narrow band, so the host factorises."""
    other = np.random.default_rng(0).permutation(x0.size)
    third = np.random.default_rng(1).permutation(x0.size)
    cost = lambda y: jnp.sum(jnp.cosh(y) + (y - y[other]) ** 2 + (y - y[third]) ** 2)
    sides = {"eq": lambda x: offset(x)[0], "solver": jl.InteriorPoint(sparse=True)}
    return result(jl.minimize(lambda x: cost(offset(x)), x0, **sides))


def quadratic(solver=None):
    def solve(offset, x0):
        n, x = x0.size, -offset(0.0)
        root, G, active = matrix(2 * n, n), matrix(n + 1, n), np.arange(n + 1) % 3 == 0
        P, times = root.T @ root + np.eye(n), lambda a: jnp.sum(a * x, axis=1)
        q, h = -times(P) - G.T @ active, times(G) + ~active
        return result(jl.solve_qp(P, q, G=G, h=h, solver=solver))

    return solve


def squares(rows, **options):
    """A bound holds every third variable."""

    def solve(offset, x0):
        active = np.arange(x0.size) % 3 == 1
        fun = lambda x: jnp.append(residual(offset(x), rows), 1 + jnp.sum(active * offset(x)))
        return result(jl.least_squares(fun, x0, lower=-offset(0.0) - 9 * ~active, **options))

    return solve


def fit(offset, x0):
    t = np.linspace(-1, 1, 200)
    model = lambda x, t: jnp.sinh(jnp.cos(3 * t[:, None] * np.arange(x.size)) @ x / 4)
    found = jl.fit(lambda x, t: model(offset(x), t), x0, t, np.zeros(t.size))
    return found.params, jnp.where(found.success, jl.Status.CONVERGED, jl.Status.STALLED)


def linear(offset, x0):
    A = matrix(100, x0.size)
    return jl.linear_least_squares(A, -jnp.sum(A * offset(0.0), axis=1)), jl.Status.CONVERGED


def root(solver=None):
    equations = lambda y: contraction(y) - y
    return lambda offset, x0: result(jl.root(lambda x: equations(offset(x)), x0, solver=solver))


def fixed_point(offset, x0):
    return result(jl.fixed_point(lambda x: contraction(offset(x)) - offset(0.0), x0))


def lasso(offset, x0):
    cost = lambda x: bowl(offset(x)) + jnp.sum(jnp.sign(offset(0.0)) * x)
    return result(jl.minimize(cost, x0, prox=jl.prox.L1(1.0)))


def bracket(offset, x0):
    return result(jl.root_scalar(lambda x: jnp.sinh(offset(x)[0]), -9.0, 9.0))


def scalar(offset, x0):
    return result(jl.minimize_scalar(lambda x: jnp.sinh(offset(x)[0]) ** 2, -9.0, 9.0))


def search(solver):
    def solve(offset, x0):
        box = {"lower": -4.0, "upper": 4.0, "key": jax.random.key(0)}
        return result(jl.minimize(lambda x: jnp.sum(offset(x) ** 2), x0, solver=solver, **box))

    return solve


def undefined(offset, x0):
    return result(jl.minimize(lambda x: jnp.log(-bowl(offset(x))), x0))


FAMILIES = {
    "Trust region": Family(6, smooth()),
    "Trust region, larger": Family(40, smooth()),
    "L-BFGS": Family(600, smooth()),
    "L-BFGS-B": Family(40, bounded(jl.LBFGSB())),
    "Bounds": Family(20, bounded()),
    "Interior point": Family(5, constrained()),
    "Interior point, larger": Family(40, constrained()),
    "Stages": Family(120, stages),
    "Sparse, on the host": Family(400, network, needs=("qdldl", "feral")),
    "SQP": Family(5, constrained(jl.SQP())),
    "Augmented Lagrangian": Family(5, constrained(jl.AugmentedLagrangian())),
    "QP": Family(20, quadratic()),
    "QP, larger": Family(48, quadratic()),
    "QP, active set": Family(8, quadratic(jl.qp.ActiveSet())),
    "Least squares": Family(4, squares(30)),
    "Least squares, larger": Family(40, squares(700)),
    "Matrix-free": Family(40, squares(80, solver=jl.LevenbergMarquardt(matrix_free=True))),
    "Fit": Family(13, fit),
    "Linear least squares": Family(10, linear),
    "Root": Family(20, root()),
    "Fixed point": Family(64, fixed_point),
    "Proximal gradient": Family(20, lasso),
    "Bracketed root": Family(1, bracket),
    "Scalar minimum": Family(1, scalar),
    "Nelder-Mead": Family(3, search(jl.NelderMead())),
    "Differential evolution": Family(2, search(jl.DifferentialEvolution())),
    "Infeasible": Family(5, constrained(gap=1.0), jl.Status.INFEASIBLE),
    "Not finite": Family(5, undefined, jl.Status.NON_FINITE),
}

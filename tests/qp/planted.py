"""Programs of one shape with known solutions, so that each solver compiles once."""

import functools
from typing import NamedTuple

import jax
import numpy as np

import jaxopt_lab as jl

SIZE, ROWS, EQUALITIES = 8, 10, 3
SOLVERS = {"interior": jl.qp.PredictorCorrector(), "active-set": jl.qp.ActiveSet()}


class Data(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def solve(self, **options):
        return jl.solve_qp(**self._asdict(), **options)


class Planted(NamedTuple):
    """`units` holds the size of `x` and of each kind of multiplier, in that order."""

    data: Data
    x: np.ndarray
    multipliers: tuple
    units: tuple


def plant(seed, rank=SIZE, *, dependent=False, weak=False, decades=0, time=0.0):
    """A program whose only solution is known. It moves smoothly with `time`.

    Args:
        rank: Of `P`; zero gives a linear program.
        dependent: Make an equality and an active inequality combinations of others.
        weak: Let two more inequalities touch the solution with zero multipliers.
        decades: Scale each variable, each row and the objective by up to this power of ten.
    """
    rng = np.random.default_rng(seed)
    normal = lambda *shape: rng.normal(size=shape) + time * rng.normal(size=shape)
    positive = lambda size: 1 + np.tanh(normal(size)) / 2
    x, root, G, A = normal(SIZE), normal(SIZE, rank), normal(ROWS, SIZE), normal(EQUALITIES, SIZE)
    # One lower and one upper bound are active, and enough rows to leave no flat direction.
    most = SIZE - EQUALITIES - 2 + dependent
    held = np.arange(ROWS) < rng.integers(max(most - rank, 2), most + 1)
    if dependent:
        A[-1], G[-1], held[-1] = A[0] - 2 * A[1], G[0] + G[1], True
    touching = held | (weak & np.isin(np.arange(ROWS), [6, 7]))
    place = np.arange(SIZE)
    eq, ineq = normal(EQUALITIES), positive(ROWS) * held
    on_lower, on_upper = positive(SIZE) * (place == 0), positive(SIZE) * (place == 1)
    h = G @ x + positive(ROWS) * ~touching
    lower = np.where(place < 5, x - positive(SIZE) * (place != 0), -np.inf)
    upper = np.where(place % 2 == 1, x + positive(SIZE) * (place != 1), np.inf)
    P = root @ root.T
    q = A.T @ eq - G.T @ ineq + on_lower - on_upper - P @ x

    scale = lambda *shape: 10 ** rng.uniform(-decades, decades, shape)
    c, g, a, f = scale(SIZE), scale(ROWS), scale(EQUALITIES), scale()
    rows = g[:, None] * G / c, g * h, a[:, None] * A / c, a * (A @ x)
    data = Data(f * P / np.outer(c, c), f * q / c, *rows, c * lower, c * upper)
    units = c, f / a, f / g, f / c, f / c
    values = [unit * v for unit, v in zip(units, (x, eq, ineq, on_lower, on_upper), strict=True)]
    return Planted(data, values[0], tuple(values[1:]), units)


def padded(P, q, G=(), h=(), A=(), b=(), lower=-np.inf, upper=np.inf):
    """A small program in the planted shape, with spare variables at zero and spare rows empty."""
    size = len(q)
    data = Data(
        np.eye(SIZE),
        np.zeros(SIZE),
        np.zeros((ROWS, SIZE)),
        np.full(ROWS, np.inf),
        np.zeros((EQUALITIES, SIZE)),
        np.zeros(EQUALITIES),
        np.full(SIZE, -np.inf),
        np.full(SIZE, np.inf),
    )
    data.P[:size, :size], data.q[:size], data.lower[:size], data.upper[:size] = P, q, lower, upper
    data.G[: len(h), :size], data.h[: len(h)] = np.reshape(G, (-1, size)), h
    data.A[: len(b), :size], data.b[: len(b)] = np.reshape(A, (-1, size)), b
    return data


@functools.cache
def _compiled(name, dtype):
    """Compiled ahead of time, so that it outlives the clearing of caches between test modules."""
    like = jax.tree.map(lambda v: np.asarray(v, dtype), (plant(0).data, 0.0))
    solve = jax.jit(lambda data, tol: data.solve(solver=SOLVERS[name], tol=tol))
    return solve.lower(*like).compile()


def solve(name, data, tol=1e-8):
    return _compiled(name, data.q.dtype)(data, np.asarray(tol, data.q.dtype))

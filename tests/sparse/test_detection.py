"""Detected patterns and compressed derivatives, against dense differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax import lax

from jaxopt_lab.linalg.sparse import Pattern, colouring
from jaxopt_lab.linalg.sparse.detection import jacobian_pattern
from jaxopt_lab.linalg.sparse.pattern import NoUsefulPattern
from jaxopt_lab.xla.revectorise import packed

N = 12
EDGES = np.array([3, -1, 0, 7, 7])


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, t: (straight_through(*x), jnp.roll(t[0], 1)))


def fixed_then_free_mask(x):
    # Both calls share one inner jaxpr, and what is known of the first must not leak to the second.
    return jnp.where(np.arange(N) < 4, x, x[::-1]) + jnp.where(x > 0, jnp.roll(x, 2), x**2)


def lagged(x, reverse):
    def body(carry, row):
        older, old = carry
        return (old, row * x[0]), older * jnp.sin(row[::-1])

    (older, _), rows = lax.scan(body, (jnp.ones(2), x[2:4]), x.reshape(-1, 2), reverse=reverse)
    return jnp.r_[older, rows.ravel()]


def stage_solves(x):
    solve = lambda v: jnp.linalg.solve(5 * jnp.eye(3) + jnp.outer(v, v), jnp.sin(v))
    return jax.vmap(solve)(x.reshape(-1, 3)).ravel()


EXACT = {
    "stencil": lambda x: x[2:] * x[:-2] - jnp.exp(x[1:-1]),
    "gather": lambda x: x[EDGES] * x[(jnp.arange(5) * 7 - 3) // 2 % N],
    "scatter": lambda x: jax.ops.segment_sum(x[:5] ** 2, EDGES % 4, 4),
    "clipped": lambda x: jnp.zeros(4).at[EDGES + 1].add(x[:5] ** 3, mode="clip"),
    "custom rule": straight_through,
    "masks": lambda x: jnp.where(x > 0, jnp.roll(x, 2), x**2),
    "stages": lambda x: (jnp.tanh(x.reshape(4, 3)) @ np.arange(1.0, 7).reshape(3, 2)).T.ravel(),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x[:4] ** 2, lambda: x[-4:]),
    "map": lambda x: lax.map(lambda row: row * row[0] * x[5], x.reshape(-1, 3)).ravel(),
    "scan": lambda x: lagged(x, False),
    "reverse scan": lambda x: lagged(x, True),
    "solves": stage_solves,
    "special": lambda x: jax.checkpoint(jax.scipy.special.erfinv)(jnp.tanh(x)) * jax.nn.softplus(x),
    "long row and column": lambda x: jnp.r_[x[0] * x[1:] ** 2, jnp.sum(x**3)],
    "along an axis": lambda x: jnp.take_along_axis(x.reshape(4, 3), EDGES[:3, None] % 4, 0).ravel(),
    "sorted rows": lambda x: jnp.sort(x.reshape(4, 3)).ravel(),
    "shifted": lambda x: jnp.roll(x, 1).at[0].set(1.0),
    "convolution": lambda x: jnp.convolve(x**2, jnp.array([1.0, 2.0]), "valid"),
}
COVERED = {
    "set": lambda x: x.at[EDGES[:3]].set(x[4:7] ** 2),
    "shared mask": fixed_then_free_mask,
    "sort": lambda x: jnp.r_[jnp.sort(x[:4]), x[4:]],
    "fft": lambda x: jnp.r_[jnp.fft.fft(x[:4] ** 2).real, x[4:]],
    "clipped read": lambda x: jnp.take(x, jnp.arange(4) * 5, mode="clip") ** 2,
    "cumsum": lambda x: jnp.cumsum(x.reshape(4, 3) ** 2, axis=1).ravel(),
}


def detected(fun, size=N, limit=10**6):
    pattern = jacobian_pattern(fun, [jax.ShapeDtypeStruct((size,), float)], {}, limit)
    mask = np.zeros(pattern.shape, bool)
    mask[pattern.rows, pattern.columns] = True
    return mask


def observed(fun):
    points = np.random.default_rng(0).normal(size=(30, N))
    # A compiled derivative of `max` can be NaN, which says nothing of the pattern.
    return np.any(np.abs(jax.jit(jax.vmap(jax.jacfwd(fun)))(points)) > 0, axis=0)


@pytest.mark.parametrize("name", [*EXACT, *COVERED])
def test_the_pattern_holds_at_every_point(name):
    fun = (EXACT | COVERED)[name]
    found, seen = detected(fun), observed(fun)
    assert np.array_equal(found, seen) if name in EXACT else np.all(found >= seen)
    assert not found.all()


@pytest.mark.parametrize("name", ["set", "scan", "map", "solves", "clipped read", "cond"])
def test_the_hessian_pattern_holds_at_every_point(name):
    gradient = jax.grad(lambda x: jnp.sum(jnp.sin((EXACT | COVERED)[name](x))))
    found = detected(gradient)
    assert np.all(found >= observed(gradient)) and not found.all()


def _conv(a, rng):
    kernel, (stride, spread, gaps) = rng.normal(size=(2, 1, 2)), rng.integers(1, 3, (3, 1))
    padding = [tuple(rng.integers(0, 3, 2))]
    return lax.conv_general_dilated(a[:, None], kernel, stride, padding, spread, gaps)[:, 1]


def _index(a, rng, shape, axis=0, beyond=0):
    return rng.integers(-a.shape[axis], a.shape[axis] + beyond, shape)


def _write(a, rng):
    at = a.at[_index(a, rng, 3, beyond=2)]
    write = getattr(at, rng.choice(["set", "add", "subtract", "max"]))
    return write(jnp.roll(a, 1)[_index(a, rng, 3)], mode=rng.choice(["clip", "drop"]))


# Each takes a matrix to a matrix.
STEPS = [
    lambda a, rng: jnp.sin(a) * a[:1] + a[:, -1:],
    lambda a, rng: a[::-1].T,
    lambda a, rng: lax.reshape(a, a.shape, (1, 0)),
    lambda a, rng: lax.pad(a, a[0, 0], [(1, 0, 0), (-1, 2, int(rng.integers(2)))])[::2],
    lambda a, rng: jnp.concatenate([jnp.ones_like(a), *jnp.split(a, [1], 1)[::-1]], 1)[:, 1::2],
    lambda a, rng: jnp.stack(jnp.unstack(jnp.tile(a, (1, 2)), axis=1)[1:]),
    lambda a, rng: jnp.take_along_axis(a, _index(a, rng, a.shape), 0),
    lambda a, rng: jnp.take_along_axis(a, _index(a, rng, (len(a), 2), 1), 1),
    lambda a, rng: jnp.take(a, _index(a, rng, 3, 1, 2), 1, mode="fill", fill_value=0),
    lambda a, rng: jnp.take(a, _index(a, rng, 3, 0, 2), 0, mode="clip"),
    lambda a, rng: a[_index(a, rng, (3, 2)), _index(a, rng, (3, 2), 1)],
    _write,
    lambda a, rng: a.at[0].set(a[-1] ** 2).at[:, -1].multiply(a[:, 0]),
    lambda a, rng: jax.vmap(lambda v, i: v.at[i].add(v[0]))(a, _index(a, rng, len(a), 1)),
    lambda a, rng: jax.vmap(lambda v: v.at[jnp.argmax(v)].set(v[jnp.argmin(v)]))(a),
    lambda a, rng: lax.dynamic_slice(a, (rng.integers(9), jnp.argmax(a[0])), (1, 1)) * a,
    lambda a, rng: lax.dynamic_update_slice(a, a[:1, :1], (jnp.argmax(a[:, 0]), rng.integers(9))),
    lambda a, rng: lax.dynamic_update_slice(a, a[:1, :2], tuple(rng.integers(-1, 5, 2))),
    lambda a, rng: jnp.sort(a, axis=rng.integers(2)),
    lambda a, rng: jnp.cumsum(a, axis=rng.integers(2)),
    lambda a, rng: jnp.stack([a.sum(0), a.max(0), a.prod(0)]),
    lambda a, rng: jnp.einsum("ij,ik->kij", a[:, :2], a[:, -1:])[0] @ a[:2, :2].T[:, :1],
    lambda a, rng: jnp.einsum("ij,kjl->lij", a, rng.normal(size=(2, a.shape[1], 1)))[0],
    lambda a, rng: jnp.fft.rfft(a, axis=rng.integers(2)).real,
    lambda a, rng: jax.scipy.linalg.solve_triangular(np.tri(len(a)), a, lower=True),
    lambda a, rng: jnp.convolve(a.ravel(), a[0], "same").reshape(a.shape),
    lambda a, rng: lax.scan(lambda c, row: (row, c * row), a[0], a)[1],
    lambda a, rng: _conv(jnp.pad(a, ((0, 0), (1, 1))), rng),
]


@pytest.mark.parametrize("last", range(len(STEPS)))
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6))
def test_no_entry_is_missed_in_a_random_program(last, seed):
    def fun(x):
        rng = np.random.default_rng([seed, last])
        first = STEPS[rng.integers(12)](x.reshape(4, 3), rng)
        return STEPS[last](first, rng).ravel()

    # The gradient takes each operation's transpose through its own rule.
    both = lambda x: jnp.r_[fun(x), jax.grad(lambda x: jnp.sum(jnp.sin(fun(x))))(x)]
    assert np.all(detected(both) >= observed(both))


def test_a_while_loop_runs_any_number_of_times():
    def fun(x):
        body = lambda c: (c[0] + 1, jnp.roll(c[1], 1, axis=1) * c[1])
        return lax.while_loop(lambda c: c[0] < x[0], body, (0, x.reshape(4, 3)))[1].ravel()

    assert np.array_equal(detected(fun), np.kron(np.eye(4), np.ones((3, 3))))


@pytest.mark.parametrize("fun", [lambda x: x / jnp.sum(x), jnp.cumsum, jnp.sort])
def test_a_dense_function_is_given_up_on(fun):
    with pytest.raises(NoUsefulPattern, match="too many"):
        detected(fun, size=100_000)


def recovered(found, matrix):
    """The entries as `Colouring.evaluate` reads them, with NumPy's products."""
    seeds = lambda colours: colours == np.arange(colours.max() + 1)[:, None]
    passes = np.r_[
        (seeds(found.forward) @ matrix.T).ravel(), (seeds(found.reverse) @ matrix).ravel()
    ]
    result = np.zeros_like(matrix)
    result[found.pattern.rows, found.pattern.columns] = passes[found.places]
    return result


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.02, 0.1]), st.integers(0, 2))
def test_a_colouring_recovers_every_entry(seed, density, full):
    rng = np.random.default_rng(seed)
    mask = rng.random((60, 60)) < density
    mask[rng.choice(60, full)] = mask[:, rng.choice(60, full)] = True
    matrix = mask * rng.normal(size=mask.shape)
    for colour, each in [
        (colouring.of_jacobian, matrix[:50]),
        (colouring.of_hessian, matrix + matrix.T),
    ]:
        found = colour(Pattern(*np.nonzero(each), each.shape), 100)
        np.testing.assert_allclose(recovered(found, each), each, atol=1e-12)


def test_a_full_row_and_column_cost_few_passes():
    size = 2000
    fun = lambda x: jnp.r_[x[0] * x[1:] ** 2, jnp.sum(x**3)]
    pattern = Pattern(*np.nonzero(detected(fun, size)), (size, size))
    found, x = colouring.of_jacobian(pattern, 100), jnp.linspace(1, 2, size)
    assert found.passes == 3
    product = jax.jit(lambda x: found.evaluate(fun, x, verify=True).mv(jnp.cos(x)))(x)
    np.testing.assert_allclose(product, jax.jvp(fun, (x,), (jnp.cos(x),))[1], rtol=1e-10)


def test_python_loop_keeps_its_pattern():
    rows = lambda x: jnp.array([x[k % N] * jnp.sin(x[5 * k % 7]) - k for k in range(40)])
    x = np.linspace(1.0, 2.0, N)
    closed = packed(jax.make_jaxpr(rows)(x))
    short = lambda x: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, x)[0]
    np.testing.assert_array_equal(detected(short), jax.jit(jax.jacfwd(rows))(x) != 0)

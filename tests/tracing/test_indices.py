"""A constant index beyond the end of the unknowns is an error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_lab as jl
from jaxopt_lab.tracing.layout import Layout
from jaxopt_lab.tracing.program import trace

PAIR = np.array([1.0, 2.0])
PADDED = jnp.array([0, 2])


def value(fun, *args):
    return trace(fun, Layout.of(PAIR), args, lambda v: (jnp.sum(v), None))(PAIR)[0]


@pytest.mark.parametrize(
    ("index", "fun"),
    [
        (2, lambda x: x[2]),
        (-3, lambda x: x[-3]),
        (5, lambda x: jnp.exp(x)[np.array([0, 5])]),
        (3, lambda x: x.reshape(1, 2)[:, 3]),
        (2, lambda x: sum(x[k] * x[k + 1] for k in range(2))),
        (4, jax.jit(lambda x: x[4])),
        (2, lambda x: lax.scan(lambda c, _: (c + x[2], None), 0.0, length=3)[0]),
        (2, lambda x: lax.cond(x[0] > 0, lambda: x[2], lambda: x[0])),
    ],
)
def test_the_index_is_named(index, fun):
    with pytest.raises(IndexError, match=f"Index {index} is beyond an axis of length 2"):
        value(fun)


def test_indices_in_args_are_checked_at_each_call():
    assert value(lambda x, picks: x[picks], np.array([1, 1])) == 4
    with pytest.raises(IndexError, match="Check that x0"):
        value(lambda x, picks: x[picks], np.array([1, 2]))


@pytest.mark.parametrize(
    ("total", "fun"),
    [
        (3, lambda x: x[np.array([-2, 1])]),
        (2, lambda x: x.at[5].get(mode="clip")),
        (0, lambda x: x.at[np.array([5])].get(mode="fill", fill_value=0)),
        (3, lambda x: lax.dynamic_slice(x, (1,), (2,))),
        (1, lambda x: jnp.where(PADDED < 2, x[PADDED], 0)),
    ],
)
def test_what_is_meant_is_left_alone(total, fun):
    assert value(fun) == total


def test_a_start_that_is_too_short():
    with pytest.raises(IndexError):
        jl.minimize(lambda x: (x[0] - 1) ** 2, PAIR, ineq=lambda x: x[2] - 3)

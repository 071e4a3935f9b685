"""The worked examples, as members of one family so that each solver compiles once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lab as jl
from jaxopt_lab import derivative_free as free
from jaxopt_lab import problems

pytestmark = pytest.mark.slow

FREE = [problems.rosenbrock(), problems.wood(), problems.fenton_eason(), problems.damped_sine()]
CASES = [*FREE, *problems.constrained()[1:]]
SIZE = 4

LOCAL = [jl.NelderMead(), jl.Powell(), jl.HookeJeeves(), free.ModelBased()]
GLOBAL = [jl.SimulatedAnnealing(), jl.DifferentialEvolution()]
SLOW = {"max_evaluations": 10**6}
VARIANTS = [
    free.Multidirectional(**SLOW),
    free.AlternatingVariables(**SLOW),
    free.RotatingDirections(),
    free.Smith(),
]


def member(case, x):
    """The objective, with a bowl in the spare variables; one equality; and four inequalities."""
    own, spare = x[: len(case.x0)], x[len(case.x0) :]
    ineq = case.ineq(own) if case.ineq else x[:0]
    eq = case.eq(own) if case.eq else jnp.zeros(())
    return case.fun(own) + spare @ spare, eq, jnp.pad(ineq, (0, 4 - ineq.size), constant_values=1)


@functools.partial(jax.jit, static_argnums=(0, 1))
def solve(solver, constrained, index, x0):
    branches = [functools.partial(member, case) for case in (CASES if constrained else FREE)]
    fun, eq, ineq = (lambda x, k=k: jax.lax.switch(index, branches, x)[k] for k in range(3))
    sides = {"eq": eq, "ineq": ineq} if constrained else {}
    return jl.minimize(fun, x0, solver=solver, **sides)


def pairs():
    for solver in [*LOCAL, *GLOBAL, *VARIANTS]:
        for case in FREE if solver in VARIANTS else CASES:
            if case.name != "damped_sine" or solver in GLOBAL:
                yield pytest.param(solver, case, id=f"{type(solver).__name__}-{case.name}")


@pytest.mark.parametrize(("solver", "case"), list(pairs()))
def test_reaches_the_known_answer(solver, case):
    x0 = np.pad(case.x0, (0, SIZE - len(case.x0)))
    solution = solve(solver, solver not in VARIANTS, CASES.index(case), x0)
    assert solution.success, solution
    x = solution.x[: len(case.x)]
    # Fenton and Eason's function is even in each variable.
    assert_allclose(abs(x) if case.name == "fenton_eason" else x, case.x, atol=1e-3)
    assert_allclose(solution.fun, case.minimum, atol=1e-6)

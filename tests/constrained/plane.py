"""Problems in two variables, padded to one shape so that a solver compiles them all at once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl
from jaxopt_lab.problems import restricted
from jaxopt_lab.problems.case import Case

WORKED = [
    restricted.sextic_wall(),
    restricted.parabola_and_line(),
    restricted.circle(),
    restricted.half_disc(),
    restricted.diamond(),
]
# Equalities and then inequalities, each derived by hand from the KKT conditions.
MULTIPLIERS = {
    "sextic_wall": [0, 12 / 7, 16 / 7, 0, 0],
    "parabola_and_line": [0, 2 / 3, 2 / 3, 0, 0],
    "circle": [-0.5, 0, 0, 0, 0],
    "half_disc": [0, 8**-0.5, 1, 0, 0],
    "diamond": [0, 1, 0, 0, 0],
}
_OTHERS = [
    # Powell's example: the full step from any point of the circle raises objective and violation.
    Case("maratos", lambda x: 2 * (x @ x - 1) - x[0], [0, 1], [1, 0], eq=lambda x: x @ x - 1),
    # At the start the linearised rows ask for x <= 0.5 and x >= 4.25.
    Case(
        "contradictory",
        lambda x: (x[0] + 1) ** 2 + x[1] ** 2,
        [0.5, 1],
        [-2, 0],
        ineq=lambda x: jnp.stack([0.5 - x[0], x[0] ** 2 - 4]),
    ),
    # Newton's steps on this objective overshoot further each time.
    Case("hyperbola", lambda x: jnp.sqrt(0.01 + x[0] ** 2), [0.2, 0.2], [0, 0], eq=jnp.diff),
]
CASES = {case.name: case for case in WORKED + _OTHERS}


def _switch(side, size, filler):
    def padded(case, x):
        given = getattr(case, side)
        values = jnp.ravel(given(x)) if given else x[:0]
        return jnp.pad(values, (0, size - values.size), constant_values=filler)

    return lambda x, index: jnp.stack([padded(case, x) for case in CASES.values()])[index]


fun, eq, ineq = _switch("fun", 1, 0), _switch("eq", 1, 0), _switch("ineq", 4, 1)


@functools.cache
def _compiled(solver):
    def solve(x0, index):
        options = {"solver": solver, "history": True, "max_steps": 200, "key": jax.random.key(0)}
        return jl.minimize(lambda x, i: fun(x, i)[0], x0, (index,), eq=eq, ineq=ineq, **options)

    return jax.jit(solve)


def solve(solver, name, x0=None):
    x0 = np.array(CASES[name].x0 if x0 is None else x0, float)
    return jax.device_get(_compiled(solver)(x0, list(CASES).index(name)))


def path(solution):
    return solution.history.x[: solution.steps + 1]

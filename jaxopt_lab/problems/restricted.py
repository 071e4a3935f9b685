"""Problems with bounds or constraints. The `hs` ones are from Hock and Schittkowski (1981)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lab.problems.case import Case
from jaxopt_lab.problems.smooth import rosenbrock


def boxed_rosenbrock() -> Case:
    """Rosenbrock's valley, cut off by `x <= 0.5`."""
    fun = rosenbrock().fun
    return Case("boxed_rosenbrock", fun, [-1.2, 1], [0.5, 0.25], 0.25, upper=np.array([0.5, 2.0]))


def hs5() -> Case:
    """A minimum inside its box."""
    fun = lambda x: jnp.sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1
    x, minimum = [0.5 - np.pi / 3, -0.5 - np.pi / 3], -(3**0.5) / 2 - np.pi / 3
    lower, upper = np.array([-1.5, -3.0]), np.array([4.0, 3.0])
    return Case("hs5", fun, [0, 0], x, minimum, lower=lower, upper=upper)


def hs45() -> Case:
    """A minimum in a corner of its box."""
    corner = np.arange(1.0, 6.0)
    fun = lambda x: 2 - jnp.prod(x) / 120
    return Case("hs45", fun, np.full(5, 2.0), corner, 1.0, lower=0.0, upper=corner)


def hs71() -> Case:
    """An equality, an inequality and bounds."""
    return Case(
        "hs71",
        lambda x: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
        [1, 5, 5, 1],
        [1, 4.7429996373, 3.8211499842, 1.3794082932],
        17.0140172892,
        eq=lambda x: jnp.sum(x**2) - 40,
        ineq=lambda x: jnp.prod(x) - 25,
        lower=1.0,
        upper=5.0,
    )


def circle() -> Case:
    """`x + y` on the circle `x² + y² = 2`."""
    return Case("circle", jnp.sum, [1, -0.5], [-1, -1], -2.0, eq=lambda x: jnp.sum(x**2) - 2)


def half_disc() -> Case:
    """`x + y` with `x² + y² <= 2` and `y >= 0`."""
    ineq = lambda x: jnp.stack([2 - jnp.sum(x**2), x[1]])
    return Case("half_disc", jnp.sum, [0.5, 0.5], [-(2**0.5), 0], -(2**0.5), ineq=ineq)


def parabola_and_line() -> Case:
    """The point nearest to (2, 1) with `y >= x²` and `x + y <= 2`."""
    fun = lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2
    ineq = lambda x: jnp.stack([x[1] - x[0] ** 2, 2 - x[0] - x[1]])
    return Case("parabola_and_line", fun, [0, 0], [1, 1], 1.0, ineq=ineq)


def diamond() -> Case:
    """The point nearest to (1.5, 0.5) with `|x| + |y| <= 1`. One active row has no multiplier."""

    def ineq(x: Array) -> Array:
        return 1 - jnp.stack([x[0] + x[1], x[0] - x[1], x[1] - x[0], -x[0] - x[1]])

    fun = lambda x: (x[0] - 1.5) ** 2 + (x[1] - 0.5) ** 2
    return Case("diamond", fun, [0, 0], [1, 0], 0.5, ineq=ineq)


def sextic_wall() -> Case:
    """`x² + y⁴` with `y >= (x - 3)⁶` and `y >= 17 - x²`, from a start that is far from feasible."""
    ineq = lambda x: jnp.stack([x[1] - (x[0] - 3) ** 6, x[1] - 17 + x[0] ** 2])
    return Case("sextic_wall", lambda x: x[0] ** 2 + x[1] ** 4, [15, -3], [4, 1], 17.0, ineq=ineq)

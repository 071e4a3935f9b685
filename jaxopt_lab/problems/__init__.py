"""Standard test functions with their starts and known answers.

Examples:
    >>> import jaxopt_lab as jl
    >>> case = jl.problems.boxed_rosenbrock()
    >>> solution = jl.minimize(case.fun, case.x0, **case.constraints)
    >>> print(solution.x.round(2), case.x)
    [0.5  0.25] [0.5  0.25]
"""

from jaxopt_lab.problems.case import Case
from jaxopt_lab.problems.many_minima import ackley, damped_sine, rastrigin, six_hump_camel
from jaxopt_lab.problems.restricted import (
    boxed_rosenbrock,
    circle,
    diamond,
    half_disc,
    hs5,
    hs45,
    hs71,
    parabola_and_line,
    sextic_wall,
)
from jaxopt_lab.problems.smooth import (
    beale,
    brown_badly_scaled,
    fenton_eason,
    helical_valley,
    powell_singular,
    quadratic,
    rosenbrock,
    wood,
)


def unconstrained() -> list[Case]:
    """The smooth problems without bounds or constraints."""
    valleys = [rosenbrock(), wood(), beale(), helical_valley()]
    return [quadratic(), *valleys, fenton_eason(), powell_singular(), brown_badly_scaled()]


def bounded() -> list[Case]:
    """The problems with bounds only."""
    return [boxed_rosenbrock(), hs5(), hs45()]


def constrained() -> list[Case]:
    """The problems with equalities or inequalities."""
    return [hs71(), circle(), half_disc(), parabola_and_line(), diamond(), sextic_wall()]


def multimodal() -> list[Case]:
    """The problems whose global minimum a local method does not find from the start."""
    return [damped_sine(), rastrigin(), ackley(), six_hump_camel()]


__all__ = [
    "Case",
    "ackley",
    "beale",
    "bounded",
    "boxed_rosenbrock",
    "brown_badly_scaled",
    "circle",
    "constrained",
    "damped_sine",
    "diamond",
    "fenton_eason",
    "half_disc",
    "helical_valley",
    "hs5",
    "hs45",
    "hs71",
    "multimodal",
    "parabola_and_line",
    "powell_singular",
    "quadratic",
    "rastrigin",
    "rosenbrock",
    "sextic_wall",
    "six_hump_camel",
    "unconstrained",
    "wood",
]

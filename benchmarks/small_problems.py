"""Small sums of squares in NumPy, for comparing methods that use values alone.

All but `cube` and `fenton_eason` follow Moré, Garbow and Hillstrom, "Testing unconstrained
optimization software" (1981), with their starts.
"""

import numpy as np

BARD = [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.1, 4.39]
BELL = [0.0009, 0.0044, 0.0175, 0.054, 0.1295, 0.242, 0.3521, 0.3989]
RATES = [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246]
DOSES = [4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625]


def one_to(n):
    return np.arange(1.0, n + 1)


def rosenbrock(x):
    return np.r_[10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]]


def cube(x):
    return np.r_[10 * (x[1] - x[0] ** 3), 1 - x[0]]


def freudenstein_roth(x):
    a, b = x
    return np.r_[a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


def powell_badly_scaled(x):
    return np.r_[1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001]


def brown_badly_scaled(x):
    return np.r_[x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]


def beale(x):
    return np.r_[1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** one_to(3))


def jennrich_sampson(x):
    return 2 + 2 * one_to(10) - np.exp(np.outer(one_to(10), x)).sum(axis=1)


def fenton_eason(x):
    a, b = x
    return np.r_[12**0.5, a, 1 / a, b / a, 1 / (a * b), 10 / (a * b) ** 2] / 10**0.5


def helical_valley(x):
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return np.r_[10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]]


def bard(x):
    u = one_to(15)
    return BARD - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def gaussian(x):
    return x[0] * np.exp(-x[1] * ((8 - one_to(15)) / 2 - x[2]) ** 2 / 2) - (BELL + BELL[-2::-1])


def gulf(x):
    t = one_to(10) / 100
    return np.exp(-(np.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def box(x):
    t = one_to(10) / 10
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x
    return np.r_[a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return np.r_[valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


def kowalik_osborne(x):
    u = np.array(DOSES)
    return RATES - x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3])


def brown_dennis(x):
    t = one_to(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def biggs(x):
    t = one_to(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * np.exp(-t * x[0]) - x[3] * np.exp(-t * x[1]) + x[5] * np.exp(-t * x[4]) - y


def watson(x):
    powers = np.vander(one_to(29) / 29, len(x), increasing=True)
    slope = powers[:, :-1] @ (one_to(len(x) - 1) * x[1:])
    return np.r_[slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1]


def penalty(x):
    return np.r_[1e-5**0.5 * (x - 1), x @ x - 0.25]


def variably_dimensioned(x):
    total = one_to(len(x)) @ (x - 1)
    return np.r_[x - 1, total, total**2]


def trigonometric(x):
    return len(x) - np.cos(x).sum() + one_to(len(x)) * (1 - np.cos(x)) - np.sin(x)


def chebyquad(x):
    means = np.polynomial.chebyshev.chebvander(2 * x - 1, len(x)).mean(axis=0)[1:]
    return means + [0 if i % 2 else 1 / (i * i - 1) for i in range(1, len(x) + 1)]


def brown_almost_linear(x):
    return np.r_[x[:-1] + x.sum() - len(x) - 1, x.prod() - 1]


def boundary_value(x):
    h, padded = 1 / (len(x) + 1), np.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + h**2 * (x + h * one_to(len(x)) + 1) ** 3 / 2


def integral_equation(x):
    t = one_to(len(x)) / (len(x) + 1)
    green = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * green @ (x + t + 1) ** 3


def broyden_tridiagonal(x):
    padded = np.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x):
    band = np.tri(len(x), k=1) - np.tri(len(x), k=-6) - np.eye(len(x))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def linear_full_rank(x):
    return np.pad(x, (0, len(x))) - x.sum() / len(x) - 1


def linear_rank_one(x):
    return one_to(2 * len(x)) * (one_to(len(x)) @ x) - 1


MESH = one_to(10) / 11
PROBLEMS = [
    (residual, np.array(start, float))
    for residual, start in [
        (rosenbrock, [-1.2, 1]),
        (cube, [-1.2, 1]),
        (freudenstein_roth, [0.5, -2]),
        (powell_badly_scaled, [0, 1]),
        (brown_badly_scaled, [1, 1]),
        (beale, [1, 1]),
        (jennrich_sampson, [0.3, 0.4]),
        (fenton_eason, [0.5, 0.5]),
        (helical_valley, [-1, 0, 0]),
        (bard, [1, 1, 1]),
        (gaussian, [0.4, 1, 0]),
        (gulf, [5, 2.5, 0.15]),
        (box, [0, 10, 20]),
        (powell_singular, [3, -1, 0, 1]),
        (wood, [-3, -1, -3, -1]),
        (kowalik_osborne, [0.25, 0.39, 0.415, 0.39]),
        (brown_dennis, [25, 5, -5, -1]),
        (penalty, one_to(4)),
        (chebyquad, one_to(4) / 5),
        (biggs, [1, 2, 1, 1, 1, 1]),
        (watson, np.zeros(6)),
        (rosenbrock, [-1.2, 1] * 3),
        (chebyquad, one_to(6) / 7),
        (trigonometric, np.full(6, 1 / 6)),
        (variably_dimensioned, 1 - one_to(6) / 6),
        (penalty, one_to(10)),
        (brown_almost_linear, np.full(10, 0.5)),
        (boundary_value, MESH * (MESH - 1)),
        (integral_equation, MESH * (MESH - 1)),
        (broyden_tridiagonal, -np.ones(10)),
        (broyden_banded, -np.ones(10)),
        (linear_full_rank, np.ones(10)),
        (linear_rank_one, np.ones(10)),
    ]
]

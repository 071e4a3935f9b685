"""Swing a pendulum up with the least energy, using a motor too weak to lift it directly.

The unknowns are the torque, angle and rate at each of twenty stages. The dynamics between stages
are equality constraints (multiple shooting), and the motor's limit is a bound.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl

STAGES, DURATION, FRICTION = 20, 9.0, 0.05
STEP = DURATION / STAGES


def advance(angle, rate, torque, sin=jnp.sin):
    """One Runge-Kutta step, in units in which gravity's largest torque is one."""
    slope = lambda a, r: (r, torque - sin(a) - FRICTION * r)
    k1 = slope(angle, rate)
    k2 = slope(angle + STEP / 2 * k1[0], rate + STEP / 2 * k1[1])
    k3 = slope(angle + STEP / 2 * k2[0], rate + STEP / 2 * k2[1])
    k4 = slope(angle + STEP * k3[0], rate + STEP * k3[1])
    change = [STEP / 6 * (k1[i] + 2 * k2[i] + 2 * k3[i] + k4[i]) for i in range(2)]
    return angle + change[0], rate + change[1]


def energy(plan, start):
    return STEP * jnp.sum(plan["torque"] ** 2)


def gaps(plan, start):
    before = jnp.vstack([start, plan["state"][:-1]])
    reached = jnp.stack(advance(*before.T, plan["torque"]), axis=1)
    return {
        "dynamics": reached - plan["state"],
        "upright": plan["state"][-1] - np.array([np.pi, 0]),
    }


def first_guess():
    """Swings that grow until they reach the top."""
    share = np.arange(1, STAGES + 1) / STAGES
    angle = np.pi * share * np.cos(2 * np.pi * (share - 1))
    return {"torque": np.zeros(STAGES), "state": np.stack([angle, np.gradient(angle, STEP)], 1)}


def swing_up(limit, start=(0.0, 0.0), tol=1e-8, solver=None):
    return jl.minimize(
        energy,
        first_guess(),
        (jnp.asarray(start),),
        eq=gaps,
        lower={"torque": -limit, "state": None},
        upper={"torque": limit, "state": None},
        solver=solver,
        tol=tol,
    )


def main():
    limit = 0.55
    solution = swing_up(limit)
    print(f"One swing-up, with the torque limited to {limit} of gravity's:\n{solution}")

    limits = jnp.linspace(0.52, 0.9, 64)
    many = jl.batch(swing_up)(limits)
    print(f"\nLimits from {limits[0]:.2f} to {limits[-1]:.2f}:\n{many}")

    # The difference quotient magnifies the error of each solve, so these are made tighter.
    speed = lambda limit: jnp.mean(swing_up(limit, tol=1e-11).x["state"][:, 1] ** 2)
    gradient = jax.grad(speed)(limit)
    difference = (speed(limit + 1e-4) - speed(limit - 1e-4)) / 2e-4
    print("\nHow the mean squared rate changes with the limit:")
    print(f"  through the solve  {gradient:.6f}\n  finite difference  {difference:.6f}")
    np.testing.assert_allclose(gradient, difference, rtol=1e-4)
    return solution, many, gradient


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()

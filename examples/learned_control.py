"""Learn the cost of a model-predictive controller from the motion that it should imitate.

A pendulum with a weak motor and a speed limit is brought upright. At each tick the controller plans
a few states and torques, starting from its last plan, and applies the first torque. The closed loop
is one `lax.scan`, and its gradient passes through every solve, many of them at the speed limit.
The motion to imitate is simulated, with known weights.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxopt_lab as jl

TICK, TICKS, HORIZON = 0.1, 60, 8
START = (0.8, 0.0)  # The angle from upright, and its rate.
MOST_RATE, MOST_TORQUE = 0.25, 1.2
TRUE_WEIGHTS = (0.3, 0.05)  # Of the rate and of the torque; that of the angle is one.


def advance(state, torque):
    angle, rate = state
    rate += TICK * (jnp.sin(angle) + torque)
    return jnp.stack([angle + TICK * rate, rate])


def cost(plan, _, weights):
    angles, rates = plan["states"].T
    return jnp.sum(angles**2 + weights[0] * rates**2 + weights[1] * plan["torques"] ** 2)


def dynamics(plan, state, _):
    before = jnp.vstack([state, plan["states"][:-1]])
    return jax.vmap(advance)(before, plan["torques"]) - plan["states"]


def control(state, weights, previous=None):
    guess = {"states": jnp.zeros((HORIZON, 2)), "torques": jnp.zeros(HORIZON)}
    upper = {"states": np.array([np.inf, MOST_RATE]), "torques": MOST_TORQUE}
    limits = {"lower": jax.tree.map(np.negative, upper), "upper": upper}
    return jl.minimize(cost, guess, (state, weights), eq=dynamics, warm_start=previous, **limits)


def closed_loop(weights):
    """The states, the first plan, which starts cold, and all the later ones."""

    def tick(carry, _):
        state, previous = carry
        state = advance(state, previous.x["torques"][0])
        current = control(state, weights, previous)
        return (state, current), (state, current)

    start = jnp.array(START)
    first = control(start, weights)
    states, later = jax.lax.scan(tick, (start, first), length=TICKS)[1]
    return states, first, later


def misfit(log_weights, shown):
    states, *plans = closed_loop(jnp.exp(log_weights))
    return jnp.mean((states - shown) ** 2), (states, *plans)


def main(steps=150):
    misfit_and_gradient = jax.jit(jax.value_and_grad(misfit, has_aux=True))
    (_, (shown, *_)), _ = misfit_and_gradient(np.log(TRUE_WEIGHTS), jnp.zeros((TICKS, 2)))
    log_weights, misfits = np.log([1.0, 0.2]), []
    report = jl.check_derivative(lambda log_weights: misfit(log_weights, shown)[0], log_weights)
    print(report)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps), b1=0.8, b2=0.9)
    state, update = optimizer.init(log_weights), jax.jit(optimizer.update)
    for _ in range(steps):
        (value, (states, first, later)), gradient = misfit_and_gradient(log_weights, shown)
        updates, state = update(gradient, state)
        log_weights = log_weights + np.asarray(updates)
        misfits.append(float(value))

    weights, at_limit = np.exp(log_weights), np.sum(np.abs(states[:, 1]) > 0.999 * MOST_RATE)
    print(f"misfit           {misfits[0]:.1e} at first, {misfits[-1]:.1e} at last")
    print(f"learned weights  {weights.round(4)}, true {np.array(TRUE_WEIGHTS)}")
    print(f"at the limit     {at_limit} of {TICKS} ticks")
    print(f"steps per solve  {first.steps} cold, {np.mean(later.steps):.1f} warm")
    found = {"weights": weights, "misfits": misfits, "report": report, "at limit": at_limit}
    return found | {"first": first, "later": later}


if __name__ == "__main__":
    main()

"""Learn the cost of a model-predictive controller from the motion that it should imitate.

A pendulum with a weak motor is brought upright. At each tick the controller plans a few torques,
starting from its last plan, and applies the first. The closed loop is one `lax.scan`, and its
gradient passes through every solve. The motion to imitate is simulated, with known weights.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxopt_lab as jl

TICK, TICKS, HORIZON, MOST_TORQUE = 0.2, 20, 6, 1.2
START = (0.8, 0.0)  # The angle from upright, and its rate.
TRUE_WEIGHTS = (0.3, 0.05)  # Of the rate and of the torque; that of the angle is one.


def advance(state, torque):
    angle, rate = state
    rate += TICK * (jnp.sin(angle) + torque)
    return jnp.stack([angle + TICK * rate, rate])


def cost(torques, state, weights):
    def stage(state, torque):
        state = advance(state, torque)
        return state, state[0] ** 2 + weights[0] * state[1] ** 2 + weights[1] * torque**2

    return jnp.sum(jax.lax.scan(stage, state, torques)[1])


def plan(state, weights, previous=None):
    limits = {"lower": -MOST_TORQUE, "upper": MOST_TORQUE}
    return jl.minimize(cost, jnp.zeros(HORIZON), (state, weights), warm_start=previous, **limits)


def closed_loop(weights):
    """The states, the first plan, which starts cold, and all the later ones."""

    def tick(carry, _):
        state, previous = carry
        state = advance(state, previous.x[0])
        current = plan(state, weights, previous)
        return (state, current), (state, current)

    start = jnp.array(START)
    first = plan(start, weights)
    states, later = jax.lax.scan(tick, (start, first), length=TICKS)[1]
    return states, first, later


@jax.jit
def misfit_and_gradient(log_weights, shown):
    def misfit(log_weights):
        states, *plans = closed_loop(jnp.exp(log_weights))
        return jnp.mean((states - shown) ** 2), (states, *plans)

    return jax.value_and_grad(misfit, has_aux=True)(log_weights)


def main(steps=150):
    (_, (shown, *_)), _ = misfit_and_gradient(np.log(TRUE_WEIGHTS), jnp.zeros((TICKS, 2)))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps), b1=0.8, b2=0.9)
    update = jax.jit(optimizer.update)

    log_weights, misfits = np.zeros(2), []
    state = optimizer.init(log_weights)
    for _ in range(steps):
        (misfit, (_, first, later)), gradient = misfit_and_gradient(log_weights, shown)
        updates, state = update(gradient, state)
        log_weights = log_weights + np.asarray(updates)
        misfits.append(float(misfit))

    weights = np.exp(log_weights)
    print(f"misfit           {misfits[0]:.1e} at first, {misfits[-1]:.1e} at last")
    print(f"learned weights  {weights.round(4)}, true {np.array(TRUE_WEIGHTS)}")
    print(f"steps per solve  {first.steps} cold, {np.mean(later.steps):.1f} warm")
    return {"weights": weights, "misfits": misfits, "first": first, "later": later}


if __name__ == "__main__":
    main()

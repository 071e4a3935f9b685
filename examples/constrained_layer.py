"""A network whose last layer is a QP, so that every output obeys the constraints.

The task is to predict how four generators share a demand, given the demand and two fuel prices.
The outputs must add up to the demand and stay within the capacities, and the first two generators
share a line. The data is simulated from costs that the network never sees. Needs Equinox.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxopt_lab as jl

CAPACITY = np.array([1.0, 0.8, 0.6, 1.2])
ON_LINE, LINE_LIMIT = np.array([1.0, 1, 0, 0]), 1.4


def simulate(rng, count):
    """Inputs (demand and two prices), and the cheapest dispatch for each."""
    inputs = rng.uniform([0.3, -1, -1], [3.0, 1, 1], (count, 3))
    costs = np.array([0.0, 0.2, 0.6, 1.0]) + inputs[:, 1:] @ [[0.5, 0, 0.4, 0], [0, 0.6, 0, -0.3]]

    def share(costs, capacity, total):
        """Raise the price until the generators supply `total`."""
        price, step = np.zeros((count, 1)), 4.0
        for _ in range(50):
            supply = np.clip(price - costs, 0, capacity)
            price += np.where(supply.sum(axis=1, keepdims=True) < total, step, -step)
            step /= 2
        return supply

    behind_line = share(costs[:, :2], CAPACITY[:2], LINE_LIMIT)
    capacity = np.hstack([behind_line, np.tile(CAPACITY[2:], (count, 1))])
    return jnp.asarray(inputs), jnp.asarray(share(costs, capacity, inputs[:, :1]))


class Dispatcher(eqx.Module):
    network: eqx.nn.MLP
    is_constrained: bool = eqx.field(static=True)

    def __call__(self, inputs):
        wish = self.network(inputs)
        if not self.is_constrained:
            return wish
        # The feasible dispatch nearest to the wish. Without smoothing, a generator that is
        # wrongly on a bound would pass no gradient back.
        return jl.solve_qp(
            jnp.eye(4),
            -wish,
            A=jnp.ones(4),
            b=inputs[0],
            G=ON_LINE,
            h=LINE_LIMIT,
            lower=0.0,
            upper=CAPACITY,
            derivative=jl.Implicit(smoothing=1e-3),
        ).x


def violation(inputs, outputs):
    """The largest miss of any constraint."""
    inputs, outputs = np.asarray(inputs), np.asarray(outputs)
    balance = np.abs(outputs.sum(axis=1) - inputs[:, 0])
    misses = [balance, outputs @ ON_LINE - LINE_LIMIT, -outputs, outputs - CAPACITY]
    return float(max(miss.max() for miss in misses))


def train(model, steps, batch_size=32):
    """The error and the violation on fresh data, before and after training."""
    optimizer = optax.adam(optax.cosine_decay_schedule(3e-2, steps))

    def loss(model, inputs, targets):
        outputs = jax.vmap(model)(inputs)
        return jnp.mean((outputs - targets) ** 2), outputs

    @eqx.filter_jit
    def step(model, state, inputs, targets):
        gradients, outputs = eqx.filter_grad(loss, has_aux=True)(model, inputs, targets)
        updates, state = optimizer.update(gradients, state)
        return eqx.apply_updates(model, updates), state, outputs

    rng, record = np.random.default_rng(0), []
    state = optimizer.init(eqx.filter(model, eqx.is_array))
    for _ in range(steps):
        inputs, targets = simulate(rng, batch_size)
        model, state, outputs = step(model, state, inputs, targets)
        record.append((np.mean(np.subtract(outputs, targets) ** 2), violation(inputs, outputs)))
    # Every batch is new, and was predicted before the model learned from it.
    errors, violations = np.transpose(record)
    last = slice(-max(steps // 10, 1), None)
    return {
        "first error": errors[0] ** 0.5,
        "last error": errors[last].mean() ** 0.5,
        "violation": violations[last].max(),
    }


def main(steps=300):
    network = eqx.nn.MLP(3, 4, width_size=16, depth=1, activation=jnp.tanh, key=jax.random.key(0))
    results = {
        "with the QP layer": train(Dispatcher(network, True), steps),
        "network alone": train(Dispatcher(network, False), steps),
    }
    for name, figures in results.items():
        print(f"{name:<20}" + "".join(f"{key} {value:<10.2g}" for key, value in figures.items()))
    return results


if __name__ == "__main__":
    main()

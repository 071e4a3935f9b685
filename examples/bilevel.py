"""Tune one penalty for each feature of a logistic regression, by gradient descent.

The inner problem fits the weights to training data. The outer one lowers the loss on validation
data, with gradients that pass through the inner solve. A grid over twenty penalties would be out
of reach. The data is simulated: only the first four features matter.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxopt_lab as jl

TRUE_WEIGHTS = np.pad([2.0, -2.0, 1.5, -1.5], (0, 16))


def simulate(rng, count):
    features = rng.normal(size=(count, TRUE_WEIGHTS.size))
    labels = features @ TRUE_WEIGHTS + rng.logistic(size=count) > 0
    return jnp.asarray(features), jnp.asarray(labels, float)


def log_loss(weights, data):
    features, labels = data
    return jnp.mean(optax.sigmoid_binary_cross_entropy(features @ weights, labels))


def penalised(weights, log_penalties, data):
    return log_loss(weights, data) + jnp.sum(jnp.exp(log_penalties) * weights**2) / 2


def main(steps=60):
    rng = np.random.default_rng(0)
    training, validation, test = (simulate(rng, count) for count in (80, 200, 4000))
    optimizer = optax.adam(0.2)

    def validation_loss(log_penalties, start):
        inner = jl.minimize(penalised, start, (log_penalties, training))
        return log_loss(inner.x, validation), inner

    @jax.jit
    def step(log_penalties, state, start):
        gradient, inner = jax.grad(validation_loss, has_aux=True)(log_penalties, start)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(log_penalties, updates), state, inner, log_loss(inner.x, test)

    # For comparison, the best single penalty on a grid, even judged by the test data.
    weights = jnp.zeros(TRUE_WEIGHTS.size)
    state = optimizer.init(weights)
    single = min(step(weights + value, state, weights)[3] for value in np.arange(-8.0, 0, 0.5))

    log_penalties, all_solved = weights - 4, True
    for _ in range(steps):
        log_penalties, state, inner, tuned = step(log_penalties, state, weights)
        weights, all_solved = inner.x, all_solved and bool(inner.success)

    penalties = np.exp(log_penalties)
    print(f"test loss with the best single penalty  {single:.3f}")
    print(f"test loss with tuned penalties          {tuned:.3f}")
    print(f"median penalty, features that matter    {np.median(penalties[:4]):.2g}")
    print(f"median penalty, the others              {np.median(penalties[4:]):.2g}")
    return {"single": single, "tuned": tuned, "penalties": penalties, "all solved": all_solved}


if __name__ == "__main__":
    main()

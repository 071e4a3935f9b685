"""Train a kernel support vector machine, and differentiate its held-out loss through training."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl

# The price of a point on the wrong side of its margin.
PENALTY = 10.0


def rings(count, seed):
    """Two noisy concentric rings, labelled -1 and 1, which no line separates."""
    rng = np.random.default_rng(seed)
    labels, angles = np.resize([-1.0, 1.0], count), rng.uniform(0, 2 * np.pi, count)
    radii = 1.5 + 0.5 * labels + 0.2 * rng.normal(size=count)
    return radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1), labels


TRAINING, HELD_OUT = rings(60, seed=0), rings(400, seed=1)


def kernel(a, b, width):
    return jnp.exp(-jnp.sum((a[:, None] - b) ** 2, axis=-1) / (2 * width**2))


def scores(solution, width, training, places):
    """The classifier. Its offset is the equality's multiplier, with its sign changed."""
    points, labels = training
    return kernel(places, points, width) @ (labels * solution.x) - solution.multipliers.eq


def held_out_loss(width, training, held_out):
    """Solve the dual problem, which has one weight for each training point, and test the result."""
    (points, labels), (new_points, new_labels) = training, held_out
    P = jnp.outer(labels, labels) * kernel(points, points, width)
    solution = jl.solve_qp(P, -jnp.ones_like(labels), A=labels, b=0, lower=0, upper=PENALTY)
    margins = new_labels * scores(solution, width, training, new_points)
    return jnp.mean(jax.nn.softplus(-margins)), (solution, jnp.mean(margins > 0))


def main():
    evaluate = jax.jit(jax.value_and_grad(held_out_loss, has_aux=True))
    width, rounds = 0.25, []
    for _ in range(8):
        (loss, (solution, accuracy)), slope = evaluate(width, TRAINING, HELD_OUT)
        support = int(jnp.sum(solution.x > 1e-3))
        print(
            f"width {width:.3f}: held-out loss {loss:.3f}, {accuracy:.1%} right, "
            f"{support} support vectors"
        )
        rounds.append({"solution": solution, "loss": loss, "accuracy": accuracy, "width": width})
        # A gradient step on the logarithm keeps the width positive.
        width *= float(jnp.exp(-2 * width * slope))
    return rounds


if __name__ == "__main__":
    main()

"""Complete a simulated matrix of low rank from a sixth of its entries, seen with noise.

The unknowns are the two factors of `left @ right.T`. They are not unique, so the Jacobian lacks
rank at every point, and a slight penalty on their size picks a balanced pair. The solver works
with products alone and never forms that Jacobian.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl

SHAPE, RANK, SEEN, NOISE = (200, 150), 3, 5000, 0.05


def residual(factors, rows, columns, values):
    left, right = factors
    misfit = jnp.sum(left[rows] * right[columns], axis=1) - values
    return misfit, NOISE * left, NOISE * right


def simulate():
    """The whole matrix, and the rows, columns and values of the entries that are seen."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(SHAPE[0], RANK)) @ rng.normal(size=(RANK, SHAPE[1]))
    rows, columns = np.unravel_index(rng.choice(truth.size, SEEN, replace=False), SHAPE)
    return truth, rows, columns, truth[rows, columns] + rng.normal(0, NOISE, SEEN)


def main():
    jax.config.update("jax_enable_x64", True)
    truth, rows, columns, values = simulate()

    # The leading singular vectors of the entries that were seen are a good start.
    seen = np.zeros(SHAPE)
    seen[rows, columns] = values * truth.size / SEEN
    u, s, vt = np.linalg.svd(seen, full_matrices=False)
    start = u[:, :RANK] * np.sqrt(s[:RANK]), vt[:RANK].T * np.sqrt(s[:RANK])

    solver = jl.LevenbergMarquardt(matrix_free=True)
    solution = jl.least_squares(residual, start, (rows, columns, values), solver=solver, tol=1e-6)
    left, right = map(np.asarray, solution.x)
    error = np.sqrt(np.mean((left @ right.T - truth)[seen == 0] ** 2))
    print(solution.message)
    print(f"After {solution.steps} steps the unseen entries are off by {error:.3f} (RMS).")
    print(f"The noise is {NOISE}, and the entries themselves are about {truth.std():.2f}.")
    return solution, error


if __name__ == "__main__":
    main()

"""Ship goods from plants to towns at least cost, and read prices from the multipliers."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl

# The cost of one unit from each plant (row) to each town (column).
COST = np.array([[4.0, 7, 9, 8], [8, 5, 14, 12], [11, 13, 6, 3]])
SUPPLY = np.array([32.0, 60, 41])
DEMAND = np.array([44.0, 21, 27, 18])


def least_cost(supply, demand):
    plants, towns = COST.shape
    sent, received = jnp.kron(jnp.eye(plants), jnp.ones(towns)), jnp.tile(jnp.eye(towns), plants)
    solution = jl.solve_qp(None, COST.ravel(), G=sent, h=supply, A=received, b=demand, lower=0)
    return solution.fun, solution


def main():
    with_slopes = jax.jit(jax.value_and_grad(least_cost, argnums=(0, 1), has_aux=True))
    (cost, solution), slopes = with_slopes(SUPPLY, DEMAND)
    print(f"Least cost {cost:.1f}, with the shipments")
    print(np.reshape(solution.x, COST.shape).round(1))
    print("One more unit of supply saves", np.round(solution.multipliers.ineq, 2))
    print("One more unit of demand costs", np.round(solution.multipliers.eq, 2))
    print("jax.grad agrees:", *(np.round(slope, 2) for slope in slopes))

    (_, shortage), _ = with_slopes(SUPPLY, 2 * DEMAND)
    print("With twice the demand:", jl.Status(int(shortage.status)).name)
    return solution, slopes, shortage


if __name__ == "__main__":
    main()

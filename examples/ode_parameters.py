"""The rates of a predator-prey system, fitted through Diffrax to simulated counts."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxopt_lab as jl

YEARS = np.arange(21.0)
TRUTH = {"birth": 0.55, "predation": 0.028, "death": 0.8, "growth": 0.024, "start": [33.0, 6.0]}


def change(t, counts, p):
    prey, predators = counts
    return (
        prey * (p["birth"] - p["predation"] * predators),
        predators * (p["growth"] * prey - p["death"]),
    )


def log_counts(p, years):
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        t0=0.0,
        t1=years[-1],
        # Fixed steps keep the model a smooth function of its parameters.
        dt0=0.25,
        y0=tuple(p["start"]),
        args=p,
        saveat=diffrax.SaveAt(ts=years),
        # With few parameters and many residuals, forward mode gives the Jacobian sooner.
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    return jnp.log(jnp.stack(path.ys, axis=1))


def simulate():
    exact = solve_ivp(change, (0, 20), TRUTH["start"], t_eval=YEARS, args=(TRUTH,), rtol=1e-9).y.T
    return exact * np.exp(np.random.default_rng(0).normal(0, 0.1, exact.shape))


def main():
    jax.config.update("jax_enable_x64", True)
    counts = simulate()
    guess = {"birth": 0.7, "predation": 0.04, "death": 0.7, "growth": 0.02, "start": counts[0]}
    found = jl.fit(log_counts, guess, YEARS, np.log(counts), sigma=0.1, absolute_sigma=True)
    print(found, f"Simulated with {TRUTH}", sep="\n")
    return found


if __name__ == "__main__":
    main()

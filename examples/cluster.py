"""Fit a force field to the shape of a relaxed cluster of 38 atoms.

The atoms attract each other by a Morse potential, whose range is the parameter to find. The data
are the distances between the relaxed atoms, simulated with a known range. The cluster is free to
turn and shift, so its Hessian has six zero eigenvalues; the distances do not notice.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl

TRUE_STEEPNESS = 6.0
# A truncated octahedron, cut from the face-centred cubic lattice and then shaken.
SITES = [p for p in itertools.product(range(-2, 3), repeat=3) if sum(p) % 2 and np.dot(p, p) <= 5]
START = np.array(SITES) / 2**0.5 + np.random.default_rng(0).normal(0, 0.03, (len(SITES), 3))
FIRST, SECOND = np.triu_indices(len(SITES), 1)


def distances(atoms):
    return jnp.linalg.norm(atoms[FIRST] - atoms[SECOND], axis=1)


def energy(atoms, steepness):
    """In units of the bond's energy and length."""
    attraction = jnp.exp(steepness * (1 - distances(atoms)))
    return jnp.sum(attraction * (attraction - 2))


@jax.jit
def relaxed_distances(steepness):
    return distances(jl.minimize(energy, START, (steepness,)).x)


def main():
    measured = relaxed_distances(TRUE_STEEPNESS)
    report = jl.check_derivative(relaxed_distances, 4.0)
    print(report)
    found = jl.least_squares(lambda steepness: relaxed_distances(steepness) - measured, 4.0)
    print(f"{len(SITES)} atoms: steepness {found.x:.4f} after {found.steps} steps from 4")
    print(f"true steepness {TRUE_STEEPNESS}, status {jl.Status(int(found.status)).name}")
    return report, found


if __name__ == "__main__":
    main()

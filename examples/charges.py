"""The equilibria of 27 equal charges in a disc, by multistart.

Turning the disc or renumbering the charges gives the same arrangement, so answers are compared by
their sorted distances from the centre.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl

CHARGES = 27


def energy(points):
    squares = jnp.sum((points[:, None] - points) ** 2, axis=2)
    own = jnp.eye(CHARGES, dtype=bool)
    return jnp.sum(jnp.where(own, 0.0, jnp.where(own, 1.0, squares) ** -0.5)) / 2


def room(points):
    return 1 - jnp.sum(points**2, axis=1)


def radii(points):
    return jnp.sort(jnp.linalg.norm(points, axis=1))


def main(starts=24):
    with jax.enable_x64(True):
        random = np.random.default_rng(0)
        angles, areas = random.uniform(size=(2, starts, CHARGES))
        places = np.sqrt(areas) * np.exp(2j * np.pi * angles)
        scattered = np.stack([places.real, places.imag], axis=2)
        minima = jl.multistart(energy, scattered[0], starts=scattered, ineq=room, signature=radii)
        print(f"{len(minima)} distinct equilibria from {starts} starts")
        print("   energy  on the rim  inside  starts")
        for minimum, hits in zip(minima, minima.hits, strict=False):
            rim = int(np.sum(room(minimum.x) < 1e-6))
            print(f"{minimum.fun:9.4f}  {rim:10d}  {CHARGES - rim:6d}  {hits:6d}")
        return list(minima)


if __name__ == "__main__":
    main()

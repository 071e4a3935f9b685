"""One process of a batch test. It checks the lanes that it holds and prints their number."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxopt_lab as jl


def across_hosts(port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("lanes",)), PartitionSpec("lanes"))
    own = np.arange(4, dtype=np.float32) + 4 * rank + 1
    logarithm = lambda p: jl.minimize(lambda x: jnp.exp(x) - p * x, 0.0).x
    found = jl.batch(logarithm)(jax.make_array_from_process_local_data(sharding, own))
    (shard,) = found.addressable_shards
    np.testing.assert_allclose(shard.data, np.log(own), atol=1e-3)
    return shard.data.size


def on_one_device():
    """With a single device the lanes go to threads, or inside jit to loops side by side."""
    values, many = np.linspace(0, 1, 601, dtype=np.float32), jl.batch(jnp.sin)
    np.testing.assert_allclose(many(values), np.sin(values), atol=1e-6)
    slopes = jax.jit(jax.grad(lambda v: many(v).sum()))(values)
    np.testing.assert_allclose(slopes, np.cos(values), atol=1e-6)
    return slopes.size


if __name__ == "__main__":
    port, rank = sys.argv[1:]
    print(on_one_device() if rank == "alone" else across_hosts(port, int(rank)))

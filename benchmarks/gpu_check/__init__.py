"""A check of the library on the GPU at hand. It needs nothing but JAX and Optax."""

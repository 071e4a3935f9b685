"""Bridges to code that is not written in JAX."""

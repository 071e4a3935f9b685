"""`jl.batch` gives `jax.vmap`'s results by every route."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from numpy.testing import assert_allclose

import jaxopt_lab as jl

POINTS = np.random.default_rng(0).normal(size=(37, 2))


def lane(point, scale, offset=0.0):
    return {"scaled": scale * jnp.sin(point) + offset, "sum": point.sum()}


def nearest(point):
    return jl.minimize(lambda x: jnp.sum((x - point) ** 2), jnp.zeros(2), ineq=lambda x: 1 - x @ x)


@pytest.mark.parametrize("chunk_size", [None, 5, 100])
@pytest.mark.parametrize("devices", [None, 1, 2])
def test_axes_chunks_and_devices(chunk_size, devices):
    axes = (1, None), {"scaled": 1, "sum": 0}
    options = {"chunk_size": chunk_size, "devices": devices and jax.devices()[:devices]}
    ours, right = jl.batch(lane, *axes, **options), jax.vmap(lane, *axes)
    for call in (ours, jax.jit(ours)):
        found = call(POINTS.T, 2.0, offset=POINTS[:, 0])
        jax.tree.map(assert_allclose, found, right(POINTS.T, 2.0, offset=POINTS[:, 0]))


def test_solves_and_their_gradient_on_a_mesh():
    many = jl.batch(nearest, devices=Mesh(np.array(jax.devices()).reshape(2, 1), ("a", "b")))

    def total(points):
        solution = many(points)
        return solution.x.sum(), solution

    gradient, solution = jax.jit(jax.grad(total, has_aux=True))(POINTS)
    project = lambda p: p / jnp.maximum(1, jnp.linalg.norm(p, axis=1, keepdims=True))
    assert solution.success.all()
    assert_allclose(solution.x, project(POINTS), atol=1e-6)
    assert_allclose(gradient, jax.grad(lambda p: project(p).sum())(POINTS), atol=1e-5)


def test_progress_counts_the_lanes(capsys):
    found = jl.batch(lane, (0, None), progress=True)(POINTS, 2.0)
    assert_allclose(found["sum"], POINTS.sum(1))
    assert "37/37" in capsys.readouterr().err


def test_memory_follows_the_chunk_and_not_the_batch():
    def hungry(seed):
        square = jnp.sin(seed * jnp.arange(40_000.0)).reshape(200, 200)
        return jnp.trace(square @ square)

    def scratch(lanes):
        compiled = jax.jit(jl.batch(hungry, chunk_size=4)).lower(np.ones(lanes)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(400) < 2 * scratch(40)


@pytest.mark.parametrize(
    ("mend", "call"),
    [
        ("one size", lambda: jl.batch(lane)(POINTS, np.ones(3))),
        ("None in in_axes", lambda: jl.batch(lane)(POINTS, 2.0)),
        ("one for each", lambda: jl.batch(lane, (0, 0, 0))(POINTS, 2.0)),
        ("positive integer", lambda: jl.batch(lane, chunk_size=0)),
        ("outside jit", lambda: jax.jit(jl.batch(jnp.sin, progress=True))(POINTS)),
    ],
)
def test_bad_input(mend, call):
    with pytest.raises(ValueError, match=mend):
        call()


def test_one_device_and_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    script = [sys.executable, "-m", "tests.batch.process", str(port)]
    options = {"cwd": Path(__file__).parents[2], "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([*script, rank], **options) for rank in ("0", "1", "alone")]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0, 0]
    assert [output.split()[-1] for output in outputs] == ["4", "4", "601"]

"""Time batches with their gradients on the GPU, beside the CPU and the installed peers.

Each way of solving has a process. They compile together, and then are timed one at a time.
"""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib.util import find_spec
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl
from benchmarks.gpu_check.workloads import WORKLOADS
from benchmarks.timing import table
from jaxopt_lab.batching.lanes import cores

LANES = (1, 256, 4096, 65_536)
# A CPU's time for a lane no longer changes beyond these.
CPU_LANES, IPOPT_LANES = (1, 4096), (256,)
COMPARED = 256
REPEATS, SECONDS_OF_REPEATS, LONGEST_RUN = 7, 1.0, 30.0
LEAST_SOLVED, ACCURACY = 0.99, {32: 1e-2, 64: 1e-5}
OURS, CPU, IPOPT, REFERENCE = "jaxopt_lab", "jaxopt_lab, CPU", "IPOPT, one core", "reference"


class Run(NamedTuple):
    """One batch. `value` and `gradient` are those of its first lanes."""

    lanes: int
    compiling: float | None
    seconds: float
    solved: float
    value: np.ndarray
    gradient: np.ndarray | None


def with_gradient(solve):
    def loss(data):
        x, value, success = solve(data)
        return jnp.sum(x**2), (value, success)

    return jax.grad(loss, has_aux=True)


def prepare(workload, way, lanes):
    """A call that solves the batch, and the seconds that compiling it took."""
    data = workload.data(lanes)
    if way == IPOPT:
        solve = workload.ipopt()
        return lambda: (None, (value := solve(data), np.isfinite(value))), None
    lane, data = with_gradient(workload.peers.get(way, workload.solve)), jnp.asarray(data)
    if way == CPU and lanes > 1:
        # Only outside `jit` does a CPU use all its cores. The first call compiles.
        call = lambda: jl.batch(lane, progress=False)(data)
        return jax.block_until_ready(call()) and call, None
    started = time.perf_counter()
    compiled = jax.jit(jax.vmap(lane)).lower(data).compile()
    return lambda: compiled(data), time.perf_counter() - started


def time_batch(lanes, call, compiling):
    seconds = []
    while len(seconds) < 2 or (len(seconds) <= REPEATS and sum(seconds) < SECONDS_OF_REPEATS):
        started = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - started)
    gradient, (value, success) = jax.device_get(result)
    first = jax.tree.map(lambda v: v[:COMPARED].copy(), (value, gradient))
    return Run(lanes, compiling, float(np.median(seconds[1:])), float(success.mean()), *first)


def runs_of(name, way, bits, has_gpu, compiled, alone):
    """Run in a process of its own. `compiled` is a barrier and `alone` a lock."""
    on_gpu = has_gpu and way not in (CPU, IPOPT, REFERENCE)
    if not on_gpu:
        jax.config.update("jax_platforms", "cpu")
        # With two threads, batched LAPACK calls can wait for each other for ever.
        os.environ.setdefault("PJRT_NPROC", str(max(4, cores())))
    jax.config.update("jax_enable_x64", bits == 64 or way == REFERENCE)
    if way in WORKLOADS[name].peers:
        # At a GPU's default precision qpax returns NaN.
        jax.config.update("jax_default_matmul_precision", "highest")
    sizes = {IPOPT: IPOPT_LANES, REFERENCE: (COMPARED,)}.get(way, LANES if on_gpu else CPU_LANES)
    try:
        with ThreadPoolExecutor() as pool:
            calls = list(pool.map(lambda lanes: prepare(WORKLOADS[name], way, lanes), sizes))
    finally:
        compiled.wait()
    runs = []
    with alone:
        for lanes, call in zip(sizes, calls, strict=True):
            # One lane says little about the time of many.
            if len(runs) < 2 or runs[-1].seconds * lanes / runs[-1].lanes < LONGEST_RUN:
                runs.append(time_batch(lanes, *call))
    return runs


def ways_of(name, bits, has_gpu):
    workload = WORKLOADS[name]
    ipopt = [IPOPT] if workload.ipopt and bits == 64 and find_spec("casadi") else []
    return [REFERENCE, *[OURS] * has_gpu, CPU, *filter(find_spec, workload.peers), *ipopt]


def error(found, right):
    """The relative error that nine lanes in ten stay within."""
    if found is None:
        return np.nan
    errors = np.abs(found - right[: len(found)]).reshape(len(found), -1).max(axis=1)
    return np.quantile(np.nan_to_num(errors, nan=1e30), 0.9) / np.sqrt(np.nanmean(right**2))


def report(name, bits, runs):
    """Print one workload's table, and return whether the library's answers are right."""
    (right,), rows, passed = runs.pop(REFERENCE), [], True
    for way, each in runs.items():
        for run in each:
            errors = error(run.value, right.value), error(run.gradient, right.gradient)
            if way in (OURS, CPU):
                passed &= run.solved >= LEAST_SOLVED and np.max(errors) <= ACCURACY[bits]
            times = 1e3 * run.seconds, 1e6 * run.seconds / run.lanes, run.compiling or ""
            shown = ("" if np.isnan(e) else f"{e:.0e}" for e in errors)
            rows.append([way, f"{run.lanes:,}", *times, f"{run.solved:.2%}", *shown])
    heading = ["Way", "Lanes", "Batch, ms", "µs a lane", "Compiling, s", "Solved", "Error"]
    print(f"## {name}\n\n{WORKLOADS[name].text} In float{bits}, with the gradient.\n")
    print(table([*heading, "Error in the gradient"], rows), end="\n\n", flush=True)
    return bool(passed)


def measure(names, bits, has_gpu):
    """Print the workloads' tables, and return whether the library's answers are right."""
    context, passed, together = multiprocessing.get_context("spawn"), True, max(1, cores() // 3)
    for first in range(0, len(names), together):
        ways = {name: ways_of(name, bits, has_gpu) for name in names[first : first + together]}
        count = sum(map(len, ways.values()))
        # A process that ends gives its memory on the GPU back.
        pool = ProcessPoolExecutor(count, mp_context=context, max_tasks_per_child=1)
        with context.Manager() as manager, pool:
            rest = bits, has_gpu, manager.Barrier(count), manager.Lock()
            jobs = {
                name: {way: pool.submit(runs_of, name, way, *rest) for way in each}
                for name, each in ways.items()
            }
            for name, each in jobs.items():
                passed &= report(name, bits, {way: job.result() for way, job in each.items()})
    return passed

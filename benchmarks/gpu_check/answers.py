"""Answers, statuses and gradients on the GPU, against the CPU's and against the known ones."""

import multiprocessing
import traceback
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl
from benchmarks.gpu_check.families import FAMILIES
from benchmarks.timing import table
from jaxopt_lab.batching.lanes import cores

LANES = 32
ACCURACY = {32: 2e-3, 64: 1e-6}
# Each process holds a CUDA context of about half a gigabyte.
MOST_PROCESSES = 16


def outcomes(family, device):
    """The statuses of a batch, and the errors of its answers and gradients."""
    rng = np.random.default_rng(0)
    centre = rng.uniform(1, 2, family.size) * rng.choice([-1, 1], family.size)
    slope, ps = rng.uniform(0.2, 0.5, family.size), np.linspace(-1, 1, LANES)

    def lane(p, start):
        x, status = family.solve(lambda x: x - (centre + p * slope), start)
        return jnp.sum(x * slope) / (slope @ slope), (jnp.ravel(x), jnp.asarray(status))

    starts = centre + rng.uniform(-0.5, 0.5, (LANES, family.size))
    with jax.default_device(device):
        batch = jax.jit(jax.vmap(jax.grad(lane, has_aux=True)))
        gradient, (x, status) = jax.device_get(batch(jnp.asarray(ps), jnp.asarray(starts)))
    if family.status != jl.Status.CONVERGED:
        return status, np.zeros(LANES), gradient
    return status, x - (centre + ps[:, None] * slope), gradient - 1


def compare(name, bits):
    """A row of the report, and whether it is right."""
    jax.config.update("jax_enable_x64", bits == 64)
    family, devices = FAMILIES[name], dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]])
    try:
        runs = [outcomes(family, device) for device in devices]
    except Exception as error:  # The other families are still worth reporting.
        traceback.print_exc()
        return [name, f"float{bits}", "", "", "", f"**{type(error).__name__}**"], False
    jax.clear_caches()
    worst = lambda errors: float(np.max(np.abs(errors)))
    counts = [int(np.sum(status == family.status)) for status, *_ in runs]
    errors = [[worst(run[k]) for run in runs] for k in (1, 2)]
    is_right = min(counts) == LANES and np.all(np.array(errors) <= ACCURACY[bits])
    cells = [", ".join(map(str, counts)), *(", ".join(f"{e:.0e}" for e in v) for v in errors)]
    return [name, f"float{bits}", *cells, "right" if is_right else "**WRONG**"], is_right


def check(has_gpu):
    """Print the report, and return whether all is right."""
    names = [name for name, family in FAMILIES.items() if all(map(find_spec, family.needs))]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(cores(), MOST_PROCESSES), mp_context=context) as pool:
        jobs = [pool.submit(compare, name, bits) for name in names for bits in ACCURACY]
        rows, are_right = zip(*(job.result() for job in jobs), strict=True)
    order = " Each pair is the GPU's figure, then the CPU's." if has_gpu else ""
    heading = ["Family", "Type", "Right statuses", "Error in x", "Error in the gradient", ""]
    print(f"## answers\n\nBatches of {LANES} problems with known answers.{order}\n")
    print(table(heading, rows), end="\n\n")
    for name in FAMILIES.keys() - names:
        print(f"Skipped: {name}, which needs {' and '.join(FAMILIES[name].needs)}.\n", flush=True)
    return all(are_right)

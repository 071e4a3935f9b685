"""Answers, statuses and gradients on the GPU, against the CPU's and against the known ones."""

import multiprocessing
import traceback
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec

import jax
import numpy as np

from benchmarks.gpu_check.families import FAMILIES
from benchmarks.timing import table, table_line
from jaxopt_lab.batching.lanes import cores

LANES = 32
ACCURACY = {32: 2e-3, 64: 1e-6}
# Each process holds a CUDA context of about half a gigabyte.
MOST_PROCESSES = 16


def outcomes(family, device):
    with jax.default_device(device):
        batch, data = family.batch(LANES)
        return jax.device_get(jax.jit(batch)(*data))


def compare(name, bits):
    """A row of the report, and whether it is right."""
    jax.config.update("jax_enable_x64", bits == 64)
    family, devices = FAMILIES[name], dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]])
    try:
        runs = [outcomes(family, device) for device in devices]
    except Exception as error:  # The other families are still worth reporting.
        traceback.print_exc()
        return [name, "", "", "", f"**{type(error).__name__}**"], False
    jax.clear_caches()
    worst = lambda errors: float(np.max(np.abs(errors)))
    counts = [int(np.sum(status == family.status)) for status, *_ in runs]
    errors = [[worst(run[k]) for run in runs] for k in (1, 2)]
    is_right = min(counts) == LANES and np.all(np.array(errors) <= ACCURACY[bits])
    cells = [", ".join(map(str, counts)), *(", ".join(f"{e:.0e}" for e in v) for v in errors)]
    return [name, *cells, "right" if is_right else "**WRONG**"], is_right


def check(bits, has_gpu):
    """Print the report, and return whether all is right."""
    names = [name for name, family in FAMILIES.items() if all(map(find_spec, family.needs))]
    order = " Each pair is the GPU's figure, then the CPU's." if has_gpu else ""
    heading = ["Family", "Right statuses", "Error in x", "Error in the gradient", ""]
    print(f"## answers{bits}\n\nBatches of {LANES} problems with known answers.{order}\n")
    print(table(heading, []), flush=True)
    context, are_right = multiprocessing.get_context("spawn"), []
    with ProcessPoolExecutor(min(cores(), MOST_PROCESSES), mp_context=context) as pool:
        for job in [pool.submit(compare, name, bits) for name in names]:
            row, is_right = job.result()
            are_right.append(is_right)
            print(table_line(row), flush=True)
    print()
    for name in FAMILIES.keys() - names:
        print(f"Skipped: {name}, which needs {' and '.join(FAMILIES[name].needs)}.\n", flush=True)
    return all(are_right)

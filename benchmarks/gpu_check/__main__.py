"""Check and time the library on this machine's GPU, and print a report in Markdown.

    python -m benchmarks.gpu_check [PART ...] [--bits 64]

`answers32` and `answers64` check every family of solvers. Each other part times one kind of batch.
"""

import argparse
import os
import platform

import jax

from benchmarks.gpu_check import answers, speed
from benchmarks.gpu_check.workloads import WORKLOADS
from benchmarks.timing import processor
from jaxopt_lab.batching.lanes import cores


def main():
    checks = {f"answers{bits}": bits for bits in answers.ACCURACY}
    known = [*checks, *WORKLOADS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {known}; by default all")
    parser.add_argument("--bits", type=int, choices=[32, 64], default=32, help="of the timings")
    options = parser.parse_args()
    parts = options.parts or known
    if unknown := set(parts) - set(known):
        parser.error(f"no part {sorted(unknown)}; choose from {known}")

    # Several processes share the GPU, so none may claim most of its memory.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    device = jax.devices()[0]
    has_gpu = device.platform != "cpu"
    print(
        f"{device.device_kind if has_gpu else 'No GPU was found, so all runs on the CPU'}. "
        f"{cores()} cores of {processor()}, Python {platform.python_version()}, "
        f"JAX {jax.__version__}.\n",
        flush=True,
    )
    passed = True
    for name in filter(checks.__contains__, parts):
        passed &= answers.check(checks[name], has_gpu)
    passed &= speed.measure([name for name in parts if name in WORKLOADS], options.bits, has_gpu)
    print("The check passed." if passed else "The check FAILED.")
    return not passed


if __name__ == "__main__":
    raise SystemExit(main())

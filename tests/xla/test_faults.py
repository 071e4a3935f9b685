"""Each way around the compiler works, and is still needed.

A test of the second kind fails once the JAX in use no longer needs the code that it names. When
that is so for the oldest JAX that the project supports, the code can go.
"""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxopt_lab.xla import fast_compile, faults
from jaxopt_lab.xla.staging import fused

IS_0_10 = jax.version.__version_info__[:2] == (0, 10)


def test_max_abs_by_bits_is_needed_by_jax_0_10_alone():
    values = np.ones(20_000)
    values[7] = np.nan
    assert np.isnan(jax.jit(faults.max_abs_by_bits, static_argnums=1)(values, None))
    assert np.isnan(jax.jit(jnp.max)(values)) != IS_0_10


CUT = "lambda v, empty: jax.lax.slice(jax.lax.concatenate([v, empty], 0), (4,), (4,))"


def test_empty_slices_compile():
    assert jax.jit(lambda *parts: fused(eval(CUT), *parts))(np.ones(4), np.ones(0)).size == 0


@pytest.mark.slow
def test_without_empty_slices_is_needed():
    # In a process of its own, which XLA may abort.
    program = f"import jax, numpy; jax.jit({CUT})(numpy.ones(4), numpy.ones(0))"
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert ended.returncode and "SmallVector" in ended.stderr


def test_fusion_is_needed_since_xla_makes_no_kernel_of_a_solver_sized_loop():
    def eliminate(a):
        step = lambda k, a: a - (a[k] / (1 + a[k, k] ** 2))[:, None] * a[k][None, :]
        return lax.fori_loop(0, len(a), step, a @ a)

    text = lambda fun: jax.jit(fun).lower(np.ones((12, 12))).compile().as_text()
    assert "xla_cpu_small_call" in text(lambda a: fused(eliminate, a))
    assert "xla_cpu_small_call" not in text(eliminate)


def test_fast_compilation_is_possible_in_the_outermost_jit_alone():
    unoptimised = jax.jit(jnp.negative, compiler_options=fast_compile.OPTIONS)
    assert unoptimised(1.0) == -1 and not fast_compile.is_staging()
    assert jax.jit(fast_compile.is_staging)()
    with pytest.raises(ValueError, match="compiler_options"):
        jax.jit(lambda x: 2 * unoptimised(x))(1.0)

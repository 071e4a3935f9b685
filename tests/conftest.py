"""Settings shared by all tests: two CPU devices, seeded property tests.

They run in float64 and with quick compiles, unless JAX_ENABLE_X64 or XLA_FLAGS is set.
"""

import os
from importlib.metadata import version

import hypothesis
import pytest
from hypothesis.internal.conjecture import providers

# The tests spend their time compiling, so ask for quick compiles rather than quick code.
_flags = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_flags))
# With two threads, batched LAPACK calls can wait for each other for ever.
os.environ.setdefault("PJRT_NPROC", "4")

import jax  # noqa: E402

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

hypothesis.settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")
# Hypothesis also draws literals from whatever modules are loaded, which depends on the order of
# the tests. Without them every run has the same examples.
providers._get_local_constants = providers.Constants


def pytest_addoption(parser):
    parser.addoption(
        "--solver",
        action="append",
        help='run the conformance suite on this solver alone, such as "jl.LBFGS(history=3)"',
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # The cases of a file share compiled solvers, so they go to one worker.
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}-{item.path.stem}"))


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    # A process can hold only so many memory mappings, and every compiled kernel takes some.
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="session")
def _solve_strictly():
    """Solvers run with strict promotion of types and ranks. The tests' own arithmetic need not."""
    from jaxopt_lab.api import running

    def strictly(solve):
        def call(*operands):
            # Without jit, JAX reads a Status as int64, and the two modes do not go together.
            types = "standard" if jax.config.jax_disable_jit else "strict"
            with jax.numpy_dtype_promotion(types), jax.numpy_rank_promotion("raise"):
                return solve(*operands)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("_solve_well", "_solve_fast_compiled"):
            patch.setattr(running, name, strictly(getattr(running, name)))
        yield


@pytest.fixture
def compiles():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def note(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def accelerator(monkeypatch):
    """A call that makes the CPU take the accelerator's path, with a given width if that is set."""
    from jaxopt_lab.xla import refill

    def emulate(width=None):
        monkeypatch.setenv("JAXOPT_LAB_ACCELERATOR", "1")
        if width is not None:
            monkeypatch.setattr(refill, "width_for", lambda _: width)
        jax.clear_caches()

    yield emulate
    jax.clear_caches()

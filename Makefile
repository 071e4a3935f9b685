# Each target sets up .venv first. Another Python: make PYTHON=python3.13 VENV=.venv313 test
PYTHON ?= python3
VENV ?= .venv
X64 ?= 0 1
RUN := $(VENV)/bin/python
PYTEST := $(RUN) -m pytest -q -n auto --maxprocesses 8 --dist loadgroup

.PHONY: demo test test-slow conformance accelerator lint notebooks docs bench gpu-check wheel-check

demo: $(VENV)/.base
	$(RUN) -m examples.pendulum

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

# The default solvers as users compile them: with XLA's own flags, in both precisions.
conformance: $(VENV)/.conformance
	for x64 in $(X64); do \
	    XLA_FLAGS= JAX_ENABLE_X64=$$x64 $(PYTEST) tests/conformance -m "default and not slow" || exit; \
	done

accelerator: $(VENV)/.conformance
	JAXOPT_LAB_ACCELERATOR=1 $(PYTEST) tests/conformance -m "default and not slow"

lint: $(VENV)/.test $(VENV)/.lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) .ci/check_epsilon.py
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports

notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(VENV))/bin:$$PATH" jupyter execute notebooks/*.ipynb

docs: $(VENV)/.docs
	$(RUN) -m mkdocs build --strict

bench: $(VENV)/.test $(VENV)/.bench
	$(RUN) -m benchmarks

# This checks the JAX that PYTHON has, and installs nothing. Only if it has none is .venv set up.
gpu-check:
	if $(PYTHON) -c "import jax, optax" 2>/dev/null; then python=$(PYTHON); \
	else $(MAKE) $(VENV)/.base && python=$(RUN); fi && $$python -m benchmarks.gpu_check $(PARTS)

wheel-check:
	PYTHON=$(PYTHON) bash .ci/check-install

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install -q "pip>=25.1"
	$(RUN) -m pip install -q -e .
	touch $@

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: $(VENV)/.base
	$(RUN) -m pip install -q --group $*
	touch $@

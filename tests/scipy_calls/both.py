"""Run one call through `scipy.optimize` and through `jaxopt_lab.scipy`."""

import warnings

import jax.numpy as jnp
import numpy as np
import scipy.optimize

from jaxopt_lab import scipy as ours


def both(name, *args, **kwargs):
    """Our result, which must come without a warning, and SciPy's."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mine = getattr(ours, name)(*args, **kwargs)
        warnings.simplefilter("ignore")
        return mine, getattr(scipy.optimize, name)(*args, **kwargs)


def agree(results, *fields, atol=1e-5):
    mine, theirs = results
    assert mine.success is True and theirs.success, results
    for field in fields or ("x", "fun"):
        assert np.shape(mine[field]) == np.shape(theirs[field]), field
        np.testing.assert_allclose(mine[field], theirs[field], atol=atol, err_msg=field)


def array(entries):
    """A NumPy array for SciPy, parts of which need one, and a JAX array under a trace."""
    try:
        return np.array(entries)
    except TypeError:
        return jnp.array(entries)

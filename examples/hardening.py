"""The hardening curve of a steel, estimated from tension tests that go past necking.

The measurements and the published results are tables 5.1 to 5.6 of I. Grešovnik, A general purpose
computational shell for solving inverse and optimisation problems, PhD thesis, Swansea, 2000, which
fits a finite-element model of the whole specimen. The copy at hand lacks the specimen's drawing.
A diameter of 10 mm and a gauge length of 50 mm are inferred: they agree with the published C and n
at peak load.

The model here is a bar of two zones, each with one strain, stretched increment by increment with
`jl.root`. The neck is assumed to be one diameter long and 0.1% weaker than the rest, which stops
yielding once the force has peaked. The model knows nothing of the stresses across the neck, of a
neck that narrows as it grows, or of damage. So its force falls too evenly after the peak, and χ²
is large where the measured fall is steep. The error bars cover the errors of the measurements, not
those of the model: other assumptions about the neck move n by more than its error bar.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl

# Forces in kN at elongations of 3, 4, ... mm, and the published C in MPa and n.
SAMPLES = {
    "1.1": ([65.9, 67.8, 68.65, 68.9, 68.85, 68.0, 65.8, 61.8], 1271, 0.1186),
    "1.2": ([68.8, 69.9, 70.6, 70.6, 69.2, 66.6, 61.3, 54.1], 1250, 0.1010),
    "1.3": ([66.8, 67.8, 68.7, 68.7, 68.4, 68.2, 65.1, 59.3], 1258, 0.1132),
    "2.1": ([86.0, 87.5, 87.8, 86.5, 81.7, 74.8], 1492, 0.08422),
    "2.2": ([85.8, 86.3, 86.5, 85.9, 84.6, 78.2], 1511, 0.09269),
    "2.3": ([84.7, 85.6, 86.4, 84.5, 80.9, 72.6], 1462, 0.08318),
}
# Sample 1.1 again, at elongations of 2, 2.5, ... mm.
FINE = [62.2, 64.4, 65.9, 67.0, 67.8, 68.2, 68.65, 68.8]
FINE += [68.9, 69.0, 68.85, 68.6, 68.0, 67.1, 65.8, 64.0]
# The published standard deviations of C and n for each relative error of the forces.
SPREADS = {0.001: (0.58, 0.00016), 0.01: (4.9, 0.0015), 0.1: (69, 0.014)}

GAUGE, MODULUS, INCREMENT = 50.0, 210e3, 0.125
PATH = np.arange(0.5, 10.1, INCREMENT)  # The first elongation is well past yield.
LENGTHS, AREAS = np.array([10.0, 40.0]), np.pi * 5**2 * np.array([0.999, 1.0])
KNOTS = np.array([0.03, 0.06, 0.1, 0.2, 0.4])


def balance(state, earlier, elongation, flow_stress):
    """Each zone either yields or keeps its plastic strain, and together they span the gauge."""
    strain, force = state
    # With the areas as they were before the increment, it has one solution even past the peak.
    stress = 1000 * force * jnp.exp(earlier) / AREAS
    reserve, flow = 1 - stress / flow_stress(strain), strain - earlier
    # Both are positive and one is next to zero. Rounding the corner keeps the model smooth.
    yielding = reserve + flow - jnp.sqrt(reserve**2 + flow**2 + 1e-9)
    return yielding, LENGTHS @ jnp.exp(strain + stress / MODULUS) - GAUGE - elongation


def forces(flow_stress, elongations):
    def stretch(state, elongation):
        guess = state[0] + INCREMENT / GAUGE, state[1]
        solution = jl.root(balance, guess, (state[0], elongation, flow_stress))
        return solution.x, jnp.where(solution.success, solution.x[1], jnp.nan)

    _, found = jax.lax.scan(stretch, (jnp.zeros(2), jnp.array(50.0)), PATH)
    return jnp.interp(elongations, PATH, found)


def power_law(params, elongations):
    return forces(lambda strain: params["C"] * strain ** params["n"], elongations)


def piecewise(stresses, elongations):
    """Straight between the knots and beyond them, with the corners slightly rounded."""
    slopes = jnp.diff(stresses) / np.diff(KNOTS)

    def flow_stress(strain):
        beyond = 0.005 * jax.nn.softplus((strain[:, None] - KNOTS[1:-1]) / 0.005)
        return stresses[0] + slopes[0] * (strain - KNOTS[0]) + beyond @ jnp.diff(slopes)

    return forces(flow_stress, elongations)


def fit_power_law(measured, error=0.01, **options):
    """Every sample is padded to one length, so that all share the compiled code."""
    measured = np.r_[measured, [np.nan] * (8 - len(measured))]
    start, elongations = {"C": 1300.0, "n": 0.1}, np.arange(3.0, 11)
    options |= {"sigma": error * measured, "absolute_sigma": True, "nan_policy": "omit"}
    return jl.fit(power_law, start, elongations, measured, tol=1e-6, **options)


def main(repeats=200):
    jax.config.update("jax_enable_x64", True)
    fits = {name: fit_power_law(measured) for name, (measured, _, _) in SAMPLES.items()}
    print("sample  C [MPa]     published  n                published  chi2")
    for name, found in fits.items():
        (c, n), (dc, dn) = found.params.values(), found.stderr.values()
        print(
            f"{name:8}{c:.0f} ± {dc:<5.0f}{SAMPLES[name][1]:<11}{n:.4f} ± {dn:<8.4f}"
            f"{SAMPLES[name][2]:<11}{found.chi2:.1f}"
        )

    published = SAMPLES["1.1"][1] * KNOTS ** SAMPLES["1.1"][2]
    start, fine = 1300 * KNOTS**0.1, np.array(FINE)
    options = {"sigma": 0.01 * fine, "absolute_sigma": True, "tol": 1e-6}
    curve = jl.fit(piecewise, start, np.arange(2, 10, 0.5), fine, **options)
    print("\nstrain  piecewise [MPa]  published power law")
    for row in zip(
        KNOTS, np.asarray(curve.params), np.asarray(curve.stderr), published, strict=True
    ):
        print("{:<8}{:4.0f} ± {:<10.0f}{:.0f}".format(*row))

    print(f"\nStandard deviations over {repeats} simulated repeats of sample 1.1")
    print("error   C [MPa]  published  n        published")
    spreads = {}
    for error, (c, n) in SPREADS.items():
        found = fit_power_law(SAMPLES["1.1"][0], error, monte_carlo=repeats, key=jax.random.key(0))
        spreads[error] = found.spread
        print(f"{error:<8}{found.spread.std['C']:<9.3g}{c:<11}{found.spread.std['n']:<9.2g}{n}")
    return fits, curve, spreads


if __name__ == "__main__":
    main()

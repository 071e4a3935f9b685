"""Design sensitivities of a nonlinear finite-element model, and a design found with them.

A rod carries heat from its hot end to a sink, and the design is the area of each of its elements.
Its conductivity grows with the temperature and its surface radiates. All is without dimensions.

Differentiating `jl.root` in forward mode is the direct method, one linear solve for each design
variable. In reverse mode it is the adjoint method, one linear solve for each response.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl

ELEMENTS = 8
LENGTH = 1 / ELEMENTS


def assemble(first, second):
    """Sum what the elements give to their nodes. The last node is held, and has no equation."""
    return first + jnp.pad(second[:-1], (1, 0))


def on_elements(nodal):
    """The mean and the slope in each element, of a field that is zero at the last node."""
    nodal = jnp.append(nodal, 0.0)
    return (nodal[:-1] + nodal[1:]) / 2, jnp.diff(nodal) / LENGTH


def heat_balance(temperature, areas, source=0.0):
    mean, slope = on_elements(temperature)
    flow = -(1 + mean) * areas * slope
    lost = LENGTH * (0.3 * jnp.sqrt(areas) * ((1 + mean) ** 4 - 1) - source) / 2
    return assemble(lost + flow, lost - flow).at[0].add(-1.0)


def steady(areas):
    """The temperature of the hot end."""
    return jl.root(heat_balance, jnp.zeros(ELEMENTS), (areas,)).x[0]


def transient(areas, steps=10, dt=0.05):
    """The hot end's mean temperature while the rod warms up, by the backward Euler method."""
    capacity = assemble(areas, areas) * LENGTH / 2

    def step(old, _):
        new = jl.root(lambda new: capacity * (new - old) / dt + heat_balance(new, areas), old).x
        return new, new[0]

    return jnp.mean(jax.lax.scan(step, jnp.zeros(ELEMENTS), length=steps)[1])


def coupled(areas):
    """The voltage that drives a unit current, which heats the rod and so raises its resistance."""

    def balances(fields):
        field = -on_elements(fields["voltage"])[1]
        current = areas * field / (1 + on_elements(fields["temperature"])[0])
        heat = heat_balance(fields["temperature"], areas, source=current * field)
        return heat, assemble(current, -current).at[0].add(-1.0)

    start = {"temperature": jnp.zeros(ELEMENTS), "voltage": jnp.zeros(ELEMENTS)}
    return jl.root(balances, start).x["voltage"][0]


@jax.jit(static_argnums=0)
def analyse(response, areas):
    """The response, and its gradient as `jax.jacfwd` and as `jax.grad` find it, from one solve."""
    value, tangent = jax.linearize(response, areas)
    return value, jax.vmap(tangent)(jnp.eye(ELEMENTS)), jax.linear_transpose(tangent, areas)(1.0)[0]


def three_ways(response, areas, h=1e-5):
    value = lambda areas: float(analyse(response, areas)[0])
    differences = [(value(areas + e) - value(areas - e)) / (2 * h) for e in h * np.eye(ELEMENTS)]
    found = *analyse(response, areas)[1:], differences
    return dict(zip(["direct", "adjoint", "differences"], map(np.asarray, found), strict=True))


def main():
    jax.config.update("jax_enable_x64", True)
    uniform, show = np.ones(ELEMENTS), lambda values: "".join(f"{v:11.7f}" for v in values)
    slopes = {case.__name__: three_ways(case, uniform) for case in (steady, transient, coupled)}
    for name, ways in slopes.items():
        print(name, *(f"  {way:12}{show(values)}" for way, values in ways.items()), sep="\n")

    # The shares of a fixed volume need no constraint.
    shape = lambda logits: ELEMENTS * jax.nn.softmax(logits)
    design = jl.minimize(lambda logits: steady(shape(logits)), 0 * uniform, solver=jl.LBFGS())
    areas = np.asarray(shape(design.x))
    print(f"The same volume as {show(areas)}")
    print(f"cools the hot end from {analyse(steady, uniform)[0]:.5f} to {design.fun:.5f}.")
    return slopes, design, areas


if __name__ == "__main__":
    main()

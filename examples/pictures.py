"""For each example that only prints, a drawing of what its `main` returns."""

import numpy as np


def bilevel(example, found, figure):
    axes, matters = figure.subplots(), example.TRUE_WEIGHTS != 0
    for label, kept in {"matters": matters, "noise": ~matters}.items():
        axes.semilogy(np.flatnonzero(kept) + 1, found["penalties"][kept], "o", label=label)
    axes.set(xlabel="Feature", xticks=[1, 5, 10, 15, 20], ylabel="Tuned penalty")
    axes.legend()


def billet(example, found, figure):
    (solution, model), (left, right) = found, figure.subplots(1, 2)
    ends = np.cumsum([0, *(float(line.split()[0]) for line in example.INPUT.splitlines()[1:])])
    left.stairs(np.asarray(solution.x), ends, fill=True)
    left.set(xlabel="Time, s", ylabel="Power, MW/m²")
    right.plot(ends[1:], model(solution.x)["surface"], "o", label="after each stage")
    right.axhline(example.HOTTEST, color="grey", linestyle="--", label="limit")
    right.set(xlabel="Time, s", ylabel="Surface, K")
    right.legend()


def charges(example, minima, figure):
    for axes, minimum in zip(
        figure.subplots(1, len(minima), squeeze=False)[0], minima, strict=True
    ):
        rim = np.exp(1j * np.linspace(0, 2 * np.pi))
        axes.plot(rim.real, rim.imag, color="lightgrey")
        axes.plot(*np.transpose(minimum.x), "o", markersize=4)
        axes.set(title=f"{minimum.fun:.2f}", aspect="equal")
        axes.axis("off")


def cluster(example, found, figure):
    axes, fitted = figure.subplots(), float(found[1].x)
    for label, steepness in {"start": 4.0, "fitted": fitted}.items():
        axes.plot(np.sort(example.relaxed_distances(steepness))[:144], label=label)
    measured = np.sort(example.relaxed_distances(example.TRUE_STEEPNESS))
    axes.plot(np.arange(0, 144, 6), measured[:144:6], "k.", label="data")
    axes.set(xlabel="Bond", ylabel="Relaxed length")
    axes.legend()


def compressed_sensing(example, found, figure):
    (_, signal, recovered, least_squares), axes = found, figure.subplots()
    axes.vlines(np.arange(signal.size), 0, signal, color="black", label="signal")
    axes.plot(least_squares, ".", color="tab:orange", label="least ℓ2 norm")
    axes.plot(recovered, "o", fillstyle="none", markersize=4, label="least ℓ1 norm")
    axes.set(xlabel="Sample")
    axes.legend()


def constrained_layer(example, found, figure):
    titles = {"last error": "Error after training (RMS)", "violation": "Largest violation"}
    for axes, (key, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        axes.bar_label(axes.bar(list(found), [row[key] for row in found.values()]), fmt="%.2g")
        axes.set(title=title, ymargin=0.1)


def hardening(example, found, figure):
    (fits, _, spreads), (left, right) = found, figure.subplots(1, 2)
    for name in ("1.1", "2.1"):
        measured = example.SAMPLES[name][0]
        fine = np.linspace(3, 2 + len(measured))
        (line,) = left.plot(fine, example.power_law(fits[name].params, fine), label=name)
        left.plot(3 + np.arange(len(measured)), measured, "o", color=line.get_color())
    left.set(xlabel="Elongation, mm", ylabel="Force, kN")
    left.legend(title="Sample")
    right.plot(spreads[0.01].samples["C"], spreads[0.01].samples["n"], ".")
    right.set(xlabel="C, MPa", ylabel="n", title="Repeats with errors of 1%")


def learned_control(example, found, figure):
    axes = figure.subplots()
    axes.semilogy(found["misfits"])
    axes.set(xlabel="Training step", ylabel="Misfit of the closed loop")


def matrix_completion(example, found, figure):
    (truth, rows, columns, values), (left, right) = example.simulate(), found[0].x
    seen = np.full(truth.shape, np.nan)
    seen[rows, columns] = values
    parts = {"Seen": seen, "Completed": left @ right.T, "True": truth}
    for axes, (title, matrix) in zip(figure.subplots(1, 3), parts.items(), strict=True):
        axes.imshow(matrix[:40, :40], cmap="coolwarm", vmin=-4, vmax=4)
        axes.set(title=title, xticks=[], yticks=[])


def ode_parameters(example, found, figure):
    axes, fine = figure.subplots(), np.linspace(0, example.YEARS[-1], 200)
    curves, counts = np.exp(example.log_counts(found.params, fine)), example.simulate()
    for k, label in enumerate(("prey", "predators")):
        (line,) = axes.plot(fine, curves[:, k], label=label)
        axes.plot(example.YEARS, counts[:, k], "o", color=line.get_color())
    axes.set(xlabel="Year", xticks=example.YEARS[::5], ylabel="Count")
    axes.legend()


def sensitivities(example, found, figure):
    (slopes, _, areas), (left, right) = found, figure.subplots(1, 2)
    for (way, values), marker in zip(slopes["steady"].items(), "+xo", strict=True):
        left.plot(np.arange(values.size) + 1, values, marker, fillstyle="none", label=way)
    left.set(xlabel="Element", ylabel="Slope of the hot end's temperature")
    left.legend()
    right.stairs(areas, np.linspace(0, 1, areas.size + 1), fill=True)
    right.set(xlabel="Distance from the hot end", ylabel="Best area")


def support_vector_machine(example, rounds, figure):
    points, labels = example.TRAINING
    grid = np.stack(np.meshgrid(*[np.linspace(-2.8, 2.8, 80)] * 2), axis=-1)
    for axes, row in zip(figure.subplots(1, 2), (rounds[0], rounds[-1]), strict=True):
        scores = example.scores(
            row["solution"], row["width"], (points, labels), grid.reshape(-1, 2)
        )
        axes.contourf(*grid.T, scores.reshape(80, 80).T, [-9, -1, 0, 1, 9], cmap="RdBu", alpha=0.4)
        axes.scatter(*points.T, c=labels, cmap="RdBu", s=12)
        axes.set(title=f"Width {row['width']:.2f}, loss {row['loss']:.2f}", aspect="equal")


def transport(example, found, figure):
    solution, axes = found[0], figure.subplots()
    for (plant, town), amount in np.ndenumerate(np.reshape(solution.x, example.COST.shape)):
        if amount > 0:
            axes.plot([plant + 0.5, town], [1, 0], color="tab:blue", linewidth=amount / 4)
    for plant, price in enumerate(solution.multipliers.ineq):
        axes.text(plant + 0.5, 1.08, f"Plant {plant + 1}\nsaves {price:.0f}", ha="center")
    for town, price in enumerate(solution.multipliers.eq):
        axes.text(town, -0.08, f"Town {town + 1}\ncosts {price:.0f}", ha="center", va="top")
    axes.set(xlim=(-0.5, 3.5), ylim=(-0.3, 1.3))
    axes.axis("off")

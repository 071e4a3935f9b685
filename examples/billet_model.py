"""A stand-alone simulator: a round steel billet heated through its surface, in stages.

Usage: python billet_model.py INPUT. Each line of the input holds the seconds and the MW/m² of one
stage. The report goes to billet.out, with numbers as a Fortran program would write them.
"""

import sys

RADIUS, CONDUCTIVITY, CAPACITY = 0.05, 30.0, 7800 * 650.0  # m, W/(m K), J/(m³ K)
RADIATION, ROOM, TARGET = 0.8 * 5.67e-8, 293.0, 1473.0  # W/(m² K⁴), K, K
RINGS = 8


def simulate(stages):
    """The surface temperature after each stage, and the final root-mean-square miss."""
    dr = RADIUS / RINGS
    edges = [0.0, *((i + 0.5) * dr for i in range(RINGS)), RADIUS]
    areas = [(edges[i + 1] ** 2 - edges[i] ** 2) / 2 for i in range(RINGS + 1)]
    nodes, surfaces = [ROOM] * (RINGS + 1), []
    for seconds, power in stages:
        for _ in range(round(seconds)):  # Explicit steps of one second are stable on this mesh.
            slopes = [CONDUCTIVITY * (nodes[i + 1] - nodes[i]) / dr for i in range(RINGS)]
            inward = [0.0, *slopes, 1e6 * power - RADIATION * (nodes[-1] ** 4 - ROOM**4)]
            for i, area in enumerate(areas):
                nodes[i] += (edges[i + 1] * inward[i + 1] - edges[i] * inward[i]) / (
                    CAPACITY * area
                )
        surfaces.append(nodes[-1])
    squares = sum(area * (node - TARGET) ** 2 for area, node in zip(areas, nodes, strict=True))
    return surfaces, (squares / sum(areas)) ** 0.5


def fortran(number):
    return f"{number:18.10E}".replace("E", "D")


if __name__ == "__main__":
    with open(sys.argv[1]) as given:
        surfaces, miss = simulate([map(float, line.split()) for line in given if line[0] != "#"])
    with open("billet.out", "w", newline="\r\n") as report:
        print(" BILLET HEATING\n", file=report)
        print(" SURFACE TEMPERATURE (K) =" + "".join(map(fortran, surfaces)), file=report)
        print(" RMS MISS (K)            =" + fortran(miss), file=report)

"""Draws the manual's pictures into docs/pictures/: make pictures"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure
from PIL import Image, ImageOps

DOCS = Path(__file__).resolve().parent
sys.path[:0] = [str(DOCS.parent), str(DOCS.parent / "tests")]

from pages import examples  # noqa: E402

import pyomo_bighype as bh  # noqa: E402
from baselines import roads  # noqa: E402
from models import (  # noqa: E402
    bidding,
    demand_response,
    interdiction,
    road_map,
    rolling_horizon,
    siting,
)

_COLOURS = 128  # a palette of this size makes a file a third as large
_CITY_LINKS = 200
_PLACES = {"port": (0, 0), "bridge": (2, 2), "pass": (2, 0.4), "ford": (2, -1), "city": (4, 0)}


def revenue(path: Path) -> None:
    """The tutorial's own model, at its optimum."""
    names: dict[str, Any] = {}
    for block in examples(DOCS / "tutorial.md")[:2]:
        exec(block, names)
    m, figure = names["m"], Figure(figsize=(6, 3.5), layout="constrained")
    pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(m))
    bh.plot.objective(m, m.city.tax, ax=figure.subplots())
    figure.savefig(path, dpi=110)


def city(path: Path) -> None:
    network, _, positions = roads.city(_CITY_LINKS)
    m = roads.build(_CITY_LINKS)
    pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(m))
    volumes = [pyo.value(volume) for volume in m.volume.values()]
    tolls = {k: (toll.value, 0.0) for k, toll in m.toll.items()}
    road_map.draw(network, volumes, tolls, positions).savefig(path, dpi=100)


def chargers(path: Path) -> None:
    m, figure = siting.build(), Figure(figsize=(8, 3), layout="constrained")
    pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(m))
    built, angles = [s for s in m.sites if m.built[s].value], np.linspace(0, np.pi / 2)
    for ax, site in zip(axes := figure.subplots(1, len(built), sharey=True), built):
        for k, (name, fleet) in enumerate(siting.FLEETS.items()):
            ax.plot(fleet.rating * np.cos(angles), fleet.rating * np.sin(angles), f"C{k}", lw=0.8)
            ax.plot(m.fleet[name].p[site].value, m.fleet[name].q[site].value, f"C{k}o", label=name)
        ax.set(title=site, xlabel="active power in kW", aspect=1, xlim=(0, 85), ylim=(0, 85))
    axes[0].set_ylabel("reactive power in kvar")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def smuggler(path: Path) -> None:
    m, figure = interdiction.build(), Figure(figsize=(6.5, 4), layout="constrained")
    pyo.assert_optimal_termination(pyo.SolverFactory("bighype.mip").solve(m))
    ax, styles = figure.subplots(), {"open": "0.6", "closed": "C3", "the smuggler's route": "C0"}
    for road, hours in interdiction.HOURS.items():
        is_closed = road in m.closed and m.closed[road].value
        colour = "C3" if is_closed else "C0" if m.smuggler.takes[road].value else "0.6"
        (x0, y0), (x1, y1) = (_PLACES[place] for place in road)
        bend = 0.8 * (road == interdiction.COAST)
        arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": 2, "shrinkA": 20, "shrinkB": 20}
        arrow |= {"connectionstyle": f"arc3,rad={bend}", "linestyle": ":" if is_closed else "-"}
        ax.annotate("", (x1, y1), (x0, y0), arrowprops=arrow)
        middle = (x0 + x1) / 2, (y0 + y1) / 2 - bend * (x1 - x0) / 2
        ax.text(*middle, f"{hours} h", ha="center", va="center", backgroundcolor="white")
    for place, spot in _PLACES.items():
        ax.text(*spot, place, ha="center", va="center", bbox={"boxstyle": "round", "fc": "0.95"})
    for label, colour in styles.items():
        ax.plot([], [], ":" if label == "closed" else "-", color=colour, linewidth=2, label=label)
    ax.set(xlim=(-0.4, 4.4), ylim=(-1.8, 2.3), aspect="equal")
    ax.set_axis_off()
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


PICTURES = {
    "revenue": revenue,
    "tariffs": lambda path: demand_response.main(["--picture", str(path)]),
    "market": lambda path: bidding.main(["--own=4", "--battery=6:30:120", f"--picture={path}"]),
    "week": lambda path: rolling_horizon.main(["--picture", str(path)]),
    "city": city,
    "siting": chargers,
    "interdiction": smuggler,
}


def main(names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name in names or PICTURES:
            PICTURES[name](drawn := Path(folder, f"{name}.png"))
            with Image.open(drawn) as opened:
                image = opened.convert("RGB")
            image = ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), 8, "white")
            image = image.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
            image.save(DOCS / "pictures" / drawn.name, optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])

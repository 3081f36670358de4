"""Draws a road network with its flows, tolls and widenings. It needs matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from models.files.nodes import Positions
from models.files.tntp import Network

_WIDEST = 5.0  # points, for the link with the most volume
_LABELS = 30  # more than these would hide the roads
_LANDMARKS = 200  # a layout places the nodes by their times to this many


def draw(
    network: Network,
    volumes: Sequence[float],
    changes: Mapping[int, tuple[float, float]],
    positions: Positions | None = None,
) -> Any:
    """A figure. `changes` holds the toll and the added capacity of links, by their number.

    A link's width shows its volume, and its colour the volume over the capacity. Each direction
    is drawn on its right-hand side. Without `positions`, nodes are placed by their travel times.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    links, at = network.links, positions or layout(network)
    require_positions(network, at)
    ends = np.array([(at[link.tail], at[link.head]) for link in links])
    along = ends[:, 1] - ends[:, 0]
    lengths = np.hypot(*along.T)
    beside = along[:, ::-1] * (1, -1) / np.maximum(lengths, 1e-300)[:, None]
    ends += (
        min(0.06 * np.median(lengths), 0.006 * np.ptp(ends, axis=(0, 1)).max()) * beside[:, None]
    )
    capacities = np.array(
        [link.capacity + changes.get(k, (0, 0))[1] for k, link in enumerate(links)]
    )
    flows = np.array(volumes, dtype=float)
    loads = np.divide(flows, capacities, out=np.zeros(len(links)), where=capacities > 0)

    figure = Figure(figsize=(9, 7.5), layout="constrained")
    ax = figure.subplots()
    widths = 0.4 + _WIDEST * flows / (flows.max() or 1.0)
    roads = LineCollection(list(ends), linewidths=widths, array=loads, cmap="viridis_r")
    roads.set_clim(0, max(loads.max(), 1.0))
    ax.add_collection(roads)
    figure.colorbar(roads, ax=ax, label="volume / capacity", shrink=0.7)
    for which, (name, marker, colour) in enumerate(
        (("toll", "o", "red"), ("widened", "s", "blue"))
    ):
        sizes = {k: pair[which] for k, pair in changes.items() if pair[which] > 0}
        if not sizes:
            continue
        spots = ends[list(sizes)].mean(axis=1) + (0.1 * which - 0.1) * along[list(sizes)]
        areas = 8 + 70 * np.array(list(sizes.values())) / max(sizes.values())
        ax.scatter(
            spots[:, 0],
            spots[:, 1],
            areas,
            colour,
            marker=marker,
            edgecolors="white",
            label=name,
            zorder=3,
        )
        for size, spot in sorted(zip(sizes.values(), spots.tolist()), reverse=True)[:_LABELS]:
            text = "+" * which + (f"{size:.3g}" if size < 100 else f"{size:.0f}")
            ax.annotate(text, spot, (4, 4), textcoords="offset points", color=colour, fontsize=8)
        ax.legend(loc="upper left")
    if len(nodes := {node for link in links for node in link[:2]}) <= _LABELS:
        circle = {"boxstyle": "circle", "facecolor": "white"}
        for node in nodes:
            ax.text(*at[node], str(node), ha="center", va="center", fontsize=8, bbox=circle)
    ax.set_title(f"The widest link carries {flows.max():,.0f}")
    ax.autoscale()
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return figure


def require_positions(network: Network, positions: Positions) -> None:
    for node in sorted({node for link in network.links for node in link[:2]} - set(positions)):
        raise ValueError(f"The node file has no position for node {node}. Is it this network's?")


def layout(network: Network) -> Positions:
    """Positions whose distances are near the free-flow times, by multidimensional scaling."""
    nodes, ends = np.unique([link[:2] for link in network.links], return_inverse=True)
    times = np.array([link.free_time for link in network.links], dtype=float)
    times += 0.1 * (times.mean() or 1.0)  # nodes that no time separates should not coincide
    graph = csr_array((times, ends.reshape(-1, 2).T.astype(np.int32)), shape=(len(nodes),) * 2)
    landmarks = np.unique(np.linspace(0, len(nodes) - 1, _LANDMARKS).astype(int))
    distances = shortest_path(graph, directed=False, indices=landmarks)
    squares = np.minimum(distances, distances[np.isfinite(distances)].max()) ** 2
    squares -= squares.mean(axis=0)
    _, sizes, axes = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)
    x, y = np.sqrt(sizes[:2, None] / 2) * axes[:2]
    return dict(zip(nodes.tolist(), zip(x.tolist(), y.tolist())))

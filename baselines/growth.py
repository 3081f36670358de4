"""The plot of time against followers in docs/benchmarks.md, from the recorded figures.

python -m baselines.growth
"""

from pathlib import Path

from baselines import figures

PICTURE = figures.ROOT / "docs" / "pictures" / "growth.png"


def curves(rows: figures.Rows) -> dict[str, list[tuple[int, float]]]:
    """By label, the numbers of buildings with their seconds."""
    sizes = sorted(int(case.split(":")[1]) for case in rows if case.startswith("buildings:"))
    runs = [(size, rows[f"buildings:{size}"]) for size in sizes]
    return {
        "bighype: the leader's optimum": [(size, row["seconds"]) for size, row in runs],
        "Clarabel: one equilibrium": [
            (size, row["seconds"] / row["ratio"]) for size, row in runs if row["ratio"]
        ],
    }


def draw(rows: figures.Rows, path: Path = PICTURE) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for (label, points), style in zip(curves(rows).items(), ("o-", "s--")):
        axes.loglog([size for size, _ in points], [took for _, took in points], style, label=label)
    axes.set(xlabel="buildings, with 96 variables each", ylabel="seconds")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:,g}")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    draw(figures.load()["bench"])

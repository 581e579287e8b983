"""Make the figures of the manual and the README, by following the tutorials and running the demo.

The picture of the live view is a screenshot, and is not made here.

Example: python tools/docs/figures.py
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Ellipse

from corsair_tools import run_demo

ROOT = Path(__file__).parents[2]
FIGURES = ROOT / "docs/figures"
sys.path.insert(0, str(ROOT / "tests/support"))

from manual import follow_tutorial  # noqa: E402

ARROW = {"arrowstyle": "-|>", "color": "black", "shrinkA": 0, "shrinkB": 0}


def optics():
    """Draw the bench from the side, and the sign conventions as seen looking into the beam."""
    figure = Figure(figsize=(10, 3), layout="constrained")
    side, front = figure.subplots(1, 2, width_ratios=(2.4, 1))
    side.annotate("", (5.8, 0), (0, 0), arrowprops=ARROW | {"color": "goldenrod", "lw": 2}, zorder=0)
    elements = [
        "lamp",
        "polariser\ncu_lp",
        "waveplate\ncu_wp",
        "sample",
        "waveplate\npol_wp",
        "analyser\npol_lp",
        "detector",
    ]
    colours = ["gold", "0.6", "lightblue", "white", "lightblue", "0.6", "0.2"]
    for x, (name, colour) in enumerate(zip(elements, colours, strict=True)):
        size = (0.4, 0.4) if x in (0, 6) else (0.3, 1.3)
        side.add_patch(Ellipse((x, 0), *size, fc=colour, ec="black", ls="--" if name == "sample" else "-"))
        side.text(x, -0.8, name, ha="center", va="top")
    for x, name in (1.5, "calibration unit"), (4.5, "polarimeter"):
        side.plot([x - 0.7, x + 0.7], [0.85, 0.85], color="black", lw=1)
        side.text(x, 0.95, name, ha="center")
    side.set(xlim=(-0.5, 6.5), ylim=(-1.4, 1.4))

    for degrees, name in (0, "+Q: the analyser's axis"), (45, "+U"), (90, "−Q"):
        tip = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
        front.annotate("", tip, (0, 0), arrowprops=ARROW)
        front.text(*(1.05 * tip if degrees else (0.1, -0.2)), name)
    for radius, start, end, name, colour in (0.6, 0, 30, "θ", "tab:blue"), (0.6, 250, 110, "V > 0", "tab:red"):
        front.add_patch(Arc((0, 0), 2 * radius, 2 * radius, theta1=min(start, end), theta2=max(start, end), ec=colour))
        tail, tip, middle = radius * np.exp(1j * np.radians([end - np.sign(end - start), end, (start + end) / 2]))
        front.annotate("", (tip.real, tip.imag), (tail.real, tail.imag), arrowprops=ARROW | {"color": colour})
        front.text(1.1 * middle.real, middle.imag, name, color=colour, ha="left" if middle.real > 0 else "right")
    front.set(xlim=(-1.2, 1.6), ylim=(-0.8, 1.3), aspect=1, title="Looking into the beam")
    for axes in side, front:
        axes.axis("off")
    return figure


def recovered_field(demo):
    """Draw the demo's B_LOS beside the truth, and their difference in stated errors."""
    products, true = demo.products, demo.corona["b_los"].values
    found = products["b_los"].where(products["b_los_ok"]).values
    z, reach = (found - true) / products["b_los_sd"].values, np.nanmax(abs(true))
    panels = ("Recovered B_LOS (G)", found, reach), ("True B_LOS (G)", true, reach), ("Difference (sd)", z, 4)
    figure = Figure(figsize=(10, 3.1), layout="constrained")
    for axes, (title, values, limit) in zip(figure.subplots(1, 3, sharey=True), panels, strict=True):
        image = axes.pcolormesh(products["x_arcsec"], products["y_arcsec"], values, cmap="RdBu_r", clim=(-limit, limit))
        axes.set(title=title, aspect=1, facecolor="0.6", xlabel="x (arcsec)")
        figure.colorbar(image, shrink=0.9)
    figure.axes[0].set_ylabel("y (arcsec)")
    return figure


def main():
    optics().savefig(FIGURES / "optics.png")
    with tempfile.TemporaryDirectory() as scratch:
        recovered_field(run_demo(Path(scratch, "demo"))).savefig(FIGURES / "demo.png")
        for page in (ROOT / "docs/tutorials").glob("*.md"):
            (folder := Path(scratch, page.stem)).mkdir()
            print(follow_tutorial(page.stem, folder))
            for picture in folder.glob("tutorial/*/*.png"):
                shutil.copy(picture, FIGURES)


if __name__ == "__main__":
    main()

"""The picture of a design with a structure: the setting of each factor, run by run."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from optdesign.report import canvas
from optdesign.result.verdict import bound_of, has_bound
from optdesign.solve.compiled import compiled_of

if TYPE_CHECKING:
    from optdesign.result import Result

_SHADE = "#EEEEEE"


def plot_layout(result: Result, ax: Axes | None = None) -> Axes:
    """See `Result.plot`."""
    compiled = compiled_of(result.problem)
    space, structure = compiled.on_region.space, compiled.structure
    assert structure is not None
    x = compiled.encode(result.design, inside=False)[0]
    runs, varying = np.arange(1, len(x) + 1), canvas.varying(space)
    axes = canvas.panels(ax, len(varying), 2.1)
    for panel, axis in zip(axes, varying, strict=True):
        colour = canvas.VERMILLION if structure.held[axis] else canvas.BLUE
        block = structure.strata[0].block if structure.strata else 0 * runs
        for shaded in (runs[block == each] for each in range(1, block.max() + 1, 2)):
            panel.axvspan(shaded[0] - 0.5, shaded[-1] + 0.5, color=_SHADE, linewidth=0, zorder=0)
        panel.plot(runs, x[:, axis], "o", color=colour, ms=5 if len(x) < 60 else 2.5)
        canvas.factor_axis(panel, "y", space, axis, x, 0.1)
        panel.set(
            xlabel="run, before randomising" if structure.strata else "run",
            xlim=(0.5, len(x) + 0.5),
        )
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    note = "Bands mark the blocks. " * bool(structure.strata)
    if structure.held.any():
        note += f"Orange factors are {'hard to change' if structure.strata else 'given'}."
    title = "The runs" + f": efficiency ≥ {bound_of(result)}" * has_bound(result)
    canvas.head(axes, title, note.strip())
    return axes[0]

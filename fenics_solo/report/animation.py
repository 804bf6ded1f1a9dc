"""An animation of a run's best design as it evolves."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from scipy.optimize import OptimizeResult

from ..history import Evaluation, History
from .drawing import draw_numbers
from .plots import draw_convergence

_MOST_FRAMES = 30
_FRAME_TIME, _LAST_FRAME_TIME = 400, 2500  # milliseconds


def animate(result: OptimizeResult, path: Path) -> None:
    """A GIF with a frame for each new best design, or for an even choice of them."""
    history = History(result.history.maximize)
    bests: list[tuple[int, Evaluation]] = []
    evaluations: list[Evaluation] = result.history.evaluations
    for number, evaluation in enumerate(evaluations, 1):
        history.append(evaluation)
        if history.best is evaluation:
            bests.append((number, evaluation))
    bests = bests or [(0, result.history.best)]
    bests = [
        bests[i]
        for i in np.unique(np.linspace(0, len(bests) - 1, _MOST_FRAMES).round().astype(int))
    ]
    limits, frames = (min(e.x.min() for _, e in bests), max(e.x.max() for _, e in bests)), []
    for number, best in bests:
        canvas = FigureCanvasAgg(Figure(figsize=(9, 3.6), dpi=80, layout="constrained"))
        design, progress = canvas.figure.subplots(1, 2)
        draw_numbers(design, best.x, result.get("shape"), result.get("coordinates"), limits=limits)
        design.set_title(
            f"evaluation {number}: {best.value:.4g}{' (infeasible)' * (not best.feasible)}"
        )
        draw_convergence(progress, {"SOLO": result})
        progress.axvline(number, color="C3")
        canvas.draw()
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    times = [_FRAME_TIME] * (len(frames) - 1) + [_LAST_FRAME_TIME]
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=times, loop=0)

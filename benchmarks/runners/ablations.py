"""The parts of the search on fields that are switched off, how, and on which problems."""

from __future__ import annotations

from typing import NamedTuple


class Ablation(NamedTuple):
    """The `name` within `fenics_solo.search.fields` is replaced by a `stand_in`."""

    name: str
    stand_in: object
    problems: tuple[str, ...]


_NEVER = property(lambda _: False)
ABLATIONS = {
    "optimality criteria": Ablation("criteria.Criteria.leads", _NEVER, ("Beam", "Sink")),
    "the random design": Ablation(
        "twin.estimator.TwinEstimator.needs_excitation",
        _NEVER,
        ("Inverter, noisy", "Inverter, grainy"),
    ),
    "p-norms of peaks": Ablation(
        "local.peaks.PeakWatch.found", lambda *_: None, ("HotSpot", "Portal")
    ),
    "reciprocity": Ablation(
        "local.estimator.LocalEstimator.probes", lambda _: (), ("HotSpot", "Bracket", "Portal")
    ),
    "smoothing without a filter": Ablation(
        "local.estimator.LocalEstimator._has_few_levels",
        _NEVER,
        ("Beam, binary, no filter", "Sink, binary, no filter"),
    ),
    "dither": Ablation(
        "constants.DITHER", 0.0, ("Sink, binary", "Beam, binary", "Beam, binary, no filter")
    ),
    "restarts": Ablation(
        "restarts._is_layout", lambda _: False, ("Crane, four levels", "heat sink")
    ),
}

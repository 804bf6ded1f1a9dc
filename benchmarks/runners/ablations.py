"""The parts of the search on fields that are switched off, how, and on which problems."""

from __future__ import annotations

from typing import NamedTuple


class Ablation(NamedTuple):
    """The `name` within `fenics_solo` is replaced by a `stand_in`."""

    name: str
    stand_in: object
    problems: tuple[str, ...]


def _without(library: str, *problems: str) -> Ablation:
    return Ablation(f"twin.identify.hypotheses.{library}", lambda _, equation: equation, problems)


_NEVER = property(lambda _: False)
ABLATIONS = {
    "smooth profiles": _without("smooth_profiles", "graded", "vortex"),
    "hidden regions": _without("hidden_regions", "insert", "two_alloys"),
    "quadratic jets": _without("quadratic_jets", "ions", "peltier"),
    "layers": _without("layers", "pml_lens", "horn"),
    "hourglass and streamline terms": Ablation(
        "twin.library.invariant._discretised", lambda *_: [], ("CPE4R", "conjugate_heat")
    ),
    "events": Ablation(
        "twin.objective.inferred.fit_event", lambda *_: None, ("quench", "overheat")
    ),
    "the twin's peaks": Ablation(
        "twin.objective.inferred.fit_peak",
        lambda *_, known: None,
        ("HotSpot, nodal", "Portal, nodal"),
    ),
    "learned weights in space": Ablation(
        "twin.objective.inferred._sets", lambda _: (), ("thermostat", "camber", "chip", "lever")
    ),
    "optimality criteria": Ablation(
        "search.fields.criteria.Criteria.leads", _NEVER, ("Beam", "Sink")
    ),
    "the random design": Ablation(
        "search.fields.twin.estimator.TwinEstimator.needs_excitation",
        _NEVER,
        ("Inverter, noisy", "Inverter, grainy"),
    ),
    "p-norms of peaks": Ablation(
        "search.fields.local.peaks.PeakWatch.found", lambda *_: None, ("HotSpot", "Portal")
    ),
    "reciprocity": Ablation(
        "search.fields.local.estimator.LocalEstimator.probes",
        lambda _: (),
        ("HotSpot", "Bracket", "Portal"),
    ),
    "smoothing without a filter": Ablation(
        "search.fields.local.estimator.LocalEstimator._has_few_levels",
        _NEVER,
        ("Beam, binary, no filter", "Sink, binary, no filter"),
    ),
    "dither": Ablation(
        "search.fields.constants.DITHER",
        0.0,
        ("Sink, binary", "Beam, binary", "Beam, binary, no filter"),
    ),
    "restarts": Ablation(
        "search.fields.restarts._is_layout", lambda _: False, ("Crane, four levels", "heat sink")
    ),
}

"""A deck's steps, each with the loads and the supports that hold in it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum

from .cards import Card, key
from .model import Model

TEMPERATURE = 11  # the degree of freedom
_BODY_LOADS = "GRAV", "CENTRIF"
_OTHER_PROCEDURES = {
    "BUCKLE", "DYNAMIC", "MODALDYNAMIC", "STEADYSTATEDYNAMICS", "COMPLEXFREQUENCY", "VISCO", "CFD",
    "ELECTROMAGNETICS", "SENSITIVITY", "FEASIBLEDIRECTION", "ROBUSTDESIGN", "GREEN", "NOANALYSIS",
    "SUBSTRUCTUREGENERATE", "CRACKPROPAGATION", "HCF",
}  # fmt: skip


class Procedure(Enum):
    STATIC = "static"
    FREQUENCY = "frequency"
    HEAT = "steady heat transfer"
    OTHER = "other"


@dataclass
class Step:
    """`forces` and `prescribed` are by a node's row and a degree of freedom.

    `distributed` has the numbers of each *DLOAD, by what it acts on and by its label.
    """

    cards: list[Card] = field(default_factory=list)
    procedure: Procedure = Procedure.OTHER
    forces: dict[tuple[int, int], float] = field(default_factory=dict)
    prescribed: dict[tuple[int, int], float] = field(default_factory=dict)
    distributed: dict[tuple[str, str], list[float]] = field(default_factory=dict)

    @property
    def driven(self) -> list[tuple[int, int]]:
        """The displacements and the rotations that are prescribed, and are not zero."""
        return [place for place, value in self.prescribed.items() if value and 0 < place[1] <= 6]

    @property
    def is_loaded(self) -> bool:
        pushed = any(value for (_, dof), value in self.forces.items() if dof != TEMPERATURE)
        return pushed or any(any(numbers[:1]) for numbers in self.distributed.values())

    @property
    def body_loads(self) -> dict[tuple[str, str], list[float]]:
        return {where: own for where, own in self.distributed.items() if where[1] in _BODY_LOADS}


def split_steps(cards: Sequence[Card], model: Model) -> tuple[list[Card], list[Step]]:
    """Return the cards before the first step, and the steps."""
    starts = [k for k, card in enumerate(cards) if card.keyword == "STEP"]
    head = list(cards[: starts[0]] if starts else cards)
    steps = [_following(Step(), head, model)]
    for start, end in zip(starts, [*starts[1:], len(cards)], strict=False):
        if not any(card.keyword == "ENDSTEP" for card in cards[start:end]):
            raise cards[start].fault("it has no *END STEP")
        steps.append(_following(steps[-1], cards[start:end], model))
    return head, steps[1:]


def _following(before: Step, cards: Sequence[Card], model: Model) -> Step:
    """Loads go on from the step before. Within a step they add up, and replace those."""
    step = replace(before, cards=list(cards), procedure=Procedure.OTHER)
    step.prescribed, step.distributed = dict(before.prescribed), dict(before.distributed)
    added: dict[tuple[int, int], float] = defaultdict(float)
    seen = set()
    for card in cards:
        renewed = key(card.parameters.get("OP", "")) == "NEW" and card.keyword not in seen
        seen.add(card.keyword)
        step.procedure = _procedure(card) or step.procedure
        if card.keyword in ("CLOAD", "CFLUX"):
            thermal = card.keyword == "CFLUX"
            step.forces = {
                place: value for place, value in step.forces.items()
                if not renewed or (place[1] == TEMPERATURE) != thermal
            }  # fmt: skip
            for nodes, (dof, value, *_) in _at_nodes(card, model):
                for node in nodes:
                    added[node, TEMPERATURE if thermal else int(dof)] += value
        elif card.keyword == "BOUNDARY":
            step.prescribed = {} if renewed else step.prescribed
            for nodes, (first, last, value, *_) in _at_nodes(card, model):
                dofs = range(int(first), int(last or first) + 1)
                step.prescribed |= {(node, dof): value for node in nodes for dof in dofs}
        elif card.keyword in ("DLOAD", "DSLOAD"):
            step.distributed = {} if renewed else step.distributed
            for row, (target, *rest) in card.rows():
                label, *numbers = rest or [""]
                step.distributed[key(target), key(label)] = card.numbers(row, numbers)
    step.forces = step.forces | added
    return step


def _at_nodes(card: Card, model: Model) -> list[tuple[list[int], list[float]]]:
    found, rows = [], dict(zip(model.numbers.tolist(), range(model.numbers.size), strict=True))
    for row, (target, *entries) in card.rows():
        try:
            nodes = [rows[int(target)]] if target.isdigit() else model.nodes(target).tolist()
        except KeyError:
            raise card.fault(f"there is no node or set {target!r}", row) from None
        found.append((nodes, [*card.numbers(row, entries), 0, 0, 0]))
    return found


def _procedure(card: Card) -> Procedure | None:
    steady = "STEADYSTATE" in card.parameters
    if card.keyword == "STATIC" or (card.keyword.endswith("TEMPERATURE-DISPLACEMENT") and steady):
        return Procedure.STATIC
    if card.keyword == "FREQUENCY":
        stored = key(card.parameters.get("SOLVER", "")) == "MATRIXSTORAGE"
        return Procedure.OTHER if stored else Procedure.FREQUENCY
    if card.keyword == "HEATTRANSFER":
        return Procedure.HEAT if steady else Procedure.OTHER
    return Procedure.OTHER if card.keyword in _OTHER_PROCEDURES else None

"""When the search believes the twin."""

import numpy as np
import pytest

from fenics_solo.search.fields.twin import belief as b
from fenics_solo.search.fields.twin.belief import Action, Belief, Status, transition
from fenics_solo.search.fields.twin.constants import FIRST_TRIAL, STRIKES

LEARNING, LEADING, RESTING, CONVERGED, DISMISSED = Status
GOOD, BAD = (0.01,) * 3, (0.01, 0.01, 2.0)

TABLE = [
    (Belief(), b.Added(2, enough=False), LEARNING, Action.NONE),
    (Belief(), b.Added(3, enough=True), LEARNING, Action.REFIT),
    (Belief(), b.Fitted(3), LEARNING, Action.NONE),
    (Belief(), b.Fitted(3, proven=True), LEADING, Action.TAKE_LEAD),
    (Belief(misled=True), b.Fitted(4, proven=True), LEARNING, Action.NONE),
    (Belief(), b.Fitted(6, errors=GOOD), LEADING, Action.TAKE_LEAD),
    (Belief(), b.Fitted(4, errors=GOOD[:1]), LEARNING, Action.NONE),
    (Belief(), b.Fitted(6, errors=BAD), LEARNING, Action.NONE),
    (Belief(), b.Fitted(6, errors=(0.3, 0.05), rivalled=True), LEADING, Action.TAKE_LEAD),
    (Belief(), b.Fitted(5, errors=(0.3, 0.2), rivalled=True), LEARNING, Action.NONE),
    (Belief(), b.Fitted(6, errors=(0.3, 0.2), rivalled=True), RESTING, Action.NONE),
    (Belief(), b.Fitted(FIRST_TRIAL, errors=BAD), RESTING, Action.NONE),
    (Belief(), b.Fitted(FIRST_TRIAL, errors=BAD, exact_equations=True), LEARNING, Action.NONE),
    (Belief(), b.Fitted(3, found=False), RESTING, Action.NONE),
    (Belief(), b.Fitted(3, overshoot=True), RESTING, Action.NONE),
    (Belief(), b.Fitted(3, overshoot=True, exact_equations=True), DISMISSED, Action.NONE),
    (Belief(), b.Excited(4), RESTING, Action.NONE),
    (Belief(LEADING), b.Added(9, enough=True), LEADING, Action.REFIT),
    (Belief(LEADING), b.Stepped(9, useful=False), LEADING, Action.NONE),
    (Belief(LEADING, strikes=STRIKES - 1), b.Stepped(9, useful=False), RESTING, Action.NONE),
    (Belief(LEADING, strikes=STRIKES - 1), b.Stepped(9, useful=True), LEADING, Action.NONE),
    (Belief(LEADING), b.Stalled(9, 0.01, proven=False), CONVERGED, Action.NONE),
    (Belief(LEADING), b.Stalled(9, 2.0, proven=False), LEARNING, Action.NONE),
    (Belief(LEADING), b.Stalled(3, np.inf, proven=True), LEARNING, Action.NONE),
    (Belief(LEADING), b.Failed(9, "singular", to_blame=True), RESTING, Action.FORGET),
    (Belief(LEADING), b.Displaced(9), RESTING, Action.NONE),
    (Belief(RESTING, until=20), b.Added(19, enough=True), RESTING, Action.NONE),
    (Belief(RESTING, until=20), b.Added(20, enough=True), LEARNING, Action.SEARCH),
    (Belief(CONVERGED, until=20), b.Reframed(fitted=True), LEADING, Action.NONE),
    (Belief(DISMISSED, until=6), b.Added(99, enough=True), DISMISSED, Action.NONE),
]


@pytest.mark.parametrize(("state", "event", "status", "action"), TABLE)
def test_transitions(state, event, status, action):
    after, done = transition(state, event)
    assert (after.status, done) == (status, action)
    assert Belief.recalled(after.memory()) == after
    assert after.reason or status is not RESTING or state.status is RESTING


@pytest.mark.parametrize(
    ("error", "to_blame", "misled"), [(2.0, True, True), (2.0, False, False), (0.1, True, False)]
)
def test_only_its_equations_own_bad_forecast_counts_against_them(error, to_blame, misled):
    assert transition(Belief(misled=not misled), b.Forecast(error, to_blame))[0].misled == misled

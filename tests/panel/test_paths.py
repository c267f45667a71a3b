"""The likeliest path and the smoothed chances, against every path in turn."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from ltrc_pp.prediction import hidden_chains
from ltrc_pp.prediction.hidden_chains import HiddenChains
from tests.panel.graded import GRADES, ByHand, fitted, tables


def every_path(first, matrices, weights, at_end=1.0):
    """All paths, and the chance of each, from each gap's matrices (points, from, to)."""
    paths = np.array([(first, *rest) for rest in product(range(3), repeat=len(matrices))])
    masses = weights[:, None] * np.broadcast_to(at_end, (len(weights), 3))[:, paths[:, -1]]
    for gap, matrix in enumerate(matrices):
        masses = masses * matrix[:, paths[:, gap], paths[:, gap + 1]]
    return paths, masses.sum(axis=0) / masses.sum()


@pytest.mark.parametrize("landmark", [None, 4.45])
def test_paths_and_chances_are_those_of_all_paths(landmark):
    visits, subjects = (table[table["id"] < 6] for table in tables())
    table = fitted().predict_path(visits, subjects, landmark=landmark)
    assert (table["read"] == "gone").any() == (landmark is None)
    for id, male in subjects.to_numpy():
        model = ByHand(fitted(), male)
        own = visits[visits["id"] == id]
        alive = 1.0
        if landmark:
            own = own.query("time <= @landmark and grade != 'gone'")
            alive = model.solved(own["time"].max(), landmark)[0][:, :, :2].sum(axis=2)
        paths, chances = every_path(
            GRADES.index(own["grade"].iloc[0]), model.gaps(own), model.given_markers(own), alive
        )
        rows = table[table["id"] == id]
        assert list(rows["read"]) == list(own["grade"])
        assert list(rows["state"]) == [GRADES[state] for state in paths[chances.argmax()]]
        np.testing.assert_allclose(rows["path_probability"], chances.max(), atol=1e-3)
        smoothed = np.tensordot(chances, np.eye(3)[paths], axes=1)
        np.testing.assert_allclose(rows.filter(like="probability["), smoothed, atol=1e-3)


def test_fitted_subjects_have_the_paths_that_they_would_have_as_new_ones():
    of_new = fitted().predict_path(*(table[table["id"] < 20] for table in tables()))
    pd.testing.assert_frame_equal(fitted().predict_path().query("id < 20"), of_new, atol=1e-3)


def test_a_single_examination_is_its_own_path():
    table = fitted().predict_path(pd.DataFrame({"id": [1], "time": 2, "grade": "frail", "y": 0.0, "male": 1}))
    assert table[["state", "probability[frail]"]].to_numpy().tolist() == [["frail", 1]]


def random_mixtures():
    rng = np.random.default_rng(0)
    steps = rng.dirichlet(np.ones(3), size=(60, 5, 3, 4)).swapaxes(3, 4)
    return HiddenChains(np.zeros(60, int), steps), rng.dirichlet(np.full(4, 5), size=60)


def test_the_search_finds_the_likeliest_path_of_a_mixture():
    chains, weights = random_mixtures()
    likeliest = chains.likeliest(weights)
    assert likeliest.is_proven.all()
    for subject, steps in enumerate(chains.steps):
        paths, chances = every_path(0, steps.transpose(0, 3, 1, 2), weights[subject])
        np.testing.assert_array_equal(likeliest.states[subject], paths[chances.argmax()])
        assert likeliest.chance[subject] == pytest.approx(chances.max())


def test_a_search_that_was_cut_short_says_so(monkeypatch):
    chains, weights = random_mixtures()
    exact = chains.likeliest(weights)
    monkeypatch.setattr(hidden_chains, "MOST_BEGINNINGS", 1)
    cut_short = chains.likeliest(weights)
    is_wrong = cut_short.chance < exact.chance
    assert is_wrong.any()
    assert not cut_short.is_proven[is_wrong].any()

"""The pairs of readings, and observed against expected prevalence."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import ltrc_pp as lp
from tests.panel import yearly

# Each subject's weight, and their times and readings.
RECORDS = {
    "a": (1, [(0, 1), (1, 2), (2, 1), (4, 1)]),
    "b": (2, [(0, 1), (1, 9), (1.5, 3)]),
    "c": (1, [(0, 2), (2, 2), (3.5, 3)]),
    "d": (1, [(1, 2), (2, 9), (3, 2)]),
    "e": (3, [(2, 1), (3, 8), (4, 2)]),
}


@pytest.fixture(scope="module")
def small_model():
    rows = [(id, weight, *record) for id, (weight, records) in RECORDS.items() for record in records]
    table = pd.DataFrame(rows, columns=["id", "weight", "time", "state"])
    moves = {"onset": "Move(1, 2) ~ 1", "recovery": "Move(2, 1) ~ 1", "death": "Move([1, 2], 3) ~ 1"}
    return yearly.model(table, moves, one_of={9: [1, 2], 8: [2]}, weights="weight")


def share_outside(table):
    return ((table["observed"] < table["lower"]) | (table["observed"] > table["upper"])).mean()


def test_the_pairs_of_a_model_are_counted_with_their_weights(small_model):
    by_hand = pd.DataFrame(
        [[1, 1, 0, 3, 2], [1, 1, 1, 0, 1], [0, 3, 0, 0, 0], [0, 1, 2, 0, 0]],
        index=pd.Index(["1", "2", "8", "9"], name="from"),
        columns=pd.Index(["1", "2", "3", "8", "9"], name="to"),
    )
    pd.testing.assert_frame_equal(small_model.state_pairs(), by_hand)


def test_the_observed_prevalence_is_as_worked_out_by_hand(small_model):
    with pytest.warns(lp.ConvergenceWarning):  # so few subjects give no estimates, and none are needed
        fit = small_model.fit(max_iterations=1, progressbar=False)
    table = fit.prevalence([0, 1.2, 2, 3, 4, 5], replicates=2)
    # Of a weight of 5, 2 die at 1.5. Of 5 others, 1 dies at 3.5. At 3, e's code rules out their reading of 1.
    dead = np.array([0, 0, 0.4, 0.4, 0.52, np.nan])
    in_first = np.array([3 / 4, 2 / 5, 4 / 6, 1 / 3, 1 / 4, np.nan])
    by_hand = [(1 - dead) * in_first, (1 - dead) * (1 - in_first), dead]
    np.testing.assert_allclose(table["observed"], np.ravel(by_hand))
    assert table["subjects"].tolist() == [3, 4, 4, 3, 2, 0] * 3
    assert table["state"].unique().tolist() == ["1", "2", "3"]

    assert fit.prevalence(4, start=2, replicates=2)["observed"].tolist() == pytest.approx([0.2, 0.6, 0.2])
    since_entry = fit.prevalence(2, since_entry=True, replicates=2)
    assert since_entry["observed"].tolist() == pytest.approx([0.75 / 6, 0.75 * 5 / 6, 0.25])


def test_what_is_expected_at_the_examinations_is_what_the_matrix_exponential_gives():
    fit = yearly.fitted()
    rates = yearly.generator(fit.params)
    table = fit.prevalence([1, 3, 5], replicates=40)
    by_hand = [np.array([2, 1, 0]) / 3 @ linalg.expm(time * rates) for time in (1, 3, 5)]
    np.testing.assert_allclose(table["expected"], np.transpose(by_hand).ravel(), atol=0.02)

    pairs = fit.state_pairs(replicates=40)
    pd.testing.assert_frame_equal(pairs["observed"].unstack(), yearly.model(yearly.visits()).state_pairs())
    expected = pairs["expected"].unstack()
    np.testing.assert_allclose(expected.div(expected.sum(axis=1), axis=0), linalg.expm(rates)[:2], atol=0.015)
    assert share_outside(pairs) == 0


@pytest.mark.medium
def test_a_true_model_shows_no_gap_under_late_entry_in_two_states_with_censoring_and_mistakes():
    tables = []
    for seed in range(8):
        fit = yearly.fit(yearly.visits(400, seed, latest_entry=4, mistakes=0.2), misread={2: [1]})
        tables.append(fit.prevalence([2, 4, 6, 7], replicates=40))
    table = pd.concat(tables)
    gaps = (table["observed"] - table["expected"]).groupby([table["state"], table["time"]]).mean()
    assert gaps.abs().max() < 0.025
    assert share_outside(table) < 0.1


@pytest.mark.medium
def test_a_death_rate_that_rises_shows_against_a_constant_one():
    table = yearly.visits(800, growth=5.0)
    wrong = yearly.fit(table).prevalence([2, 3, 5], replicates=40).set_index("state").loc["3"]
    assert (wrong["observed"] < wrong["lower"]).tolist() == [True, True, False]
    assert wrong["observed"].iloc[-1] > wrong["upper"].iloc[-1]

    moves = yearly.MOVES | {"q13": "Move(1, 3) ~ I(time > 3)", "q23": "Move(2, 3) ~ I(time > 3)"}
    assert share_outside(yearly.fit(table, moves).prevalence([2, 3, 5], replicates=40)) == 0


def test_the_plot_draws_the_table_at_round_times():
    fit = yearly.fitted()
    table = fit.prevalence(replicates=5)
    assert table["time"].unique().tolist() == list(np.arange(25) / 4)
    ax = lp.plots.prevalence(fit, replicates=5)
    drawn = [line.get_ydata() for line in ax.lines]
    np.testing.assert_allclose(np.concatenate(drawn[::2]), table["expected"])
    np.testing.assert_allclose(np.concatenate(drawn[1::2]), table["observed"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["1", "2", "3"]
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "soon"}, "`start` is one time"),
        ({"start": np.nan}, "`start` is one time"),
        ({"start": 50}, "Fewer than 5 subjects"),
        ({"times": [1, np.nan]}, "finite number"),
        ({"level": 95}, "probability"),
        ({"replicates": 0}, "replicates"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        yearly.fitted().prevalence(**options)


def test_a_model_without_states_is_sent_to_another_check():
    model = lp.JointModel(None, "Surv(exit, event) ~ trt", subjects=lp.datasets.load_pbc("years").subjects)
    fit = model.fit(progressbar=False)
    for check in (model.state_pairs, fit.state_pairs, fit.prevalence):
        with pytest.raises(ValueError, match=r"has no `states`.*survival_check"):
            check()


def test_a_frequency_weight_is_checked_as_so_many_subjects():
    table = yearly.visits()
    weighted = yearly.fit(table.assign(weight=1 + table["x"]), weights="weight", weight_type="frequency")
    repeated = yearly.fit(pd.concat([table, table[table["x"] == 1].assign(id=lambda rows: rows["id"] + 0.5)]))
    for check in (lambda fit: fit.state_pairs(replicates=3), lambda fit: fit.prevalence([1, 4], replicates=3)):
        columns = ["observed", "expected"]
        np.testing.assert_allclose(check(weighted)[columns], check(repeated)[columns], rtol=0.05)

"""Draws that are computed side by side are those that are computed one at a time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import class_fit, class_tables, history_fit, small, small_fit, small_tables

from ltrc_pp.answers.sources import source_of
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.inference.effects import draw_effects
from ltrc_pp.prediction import chains, events, targets, workings
from ltrc_pp.prediction.averaging import prepared
from ltrc_pp.prediction.refinement import rough_settings
from ltrc_pp.prediction.request import read_request

DRAWS = 25


def request_of(fit, tables=(None, None), landmark=1.5):
    """A request for three subjects."""
    results = fit._results
    source = source_of(results, None, None, None)
    request = read_request(results, tables, landmark, (None, [0.5, 1.0]), DRAWS, 0.95, source, seed=0)
    return request.select(np.arange(3))


def with_groups():
    """Subjects of a group that the fit has not seen are among them."""
    visits, subjects = small_tables()
    subjects = subjects.assign(site=subjects["id"] % 8)
    visits = visits.assign(y=visits["y"] + visits["id"] % 8 / 4)
    fit = small(visits, subjects, longitudinal="y ~ time + (1 | id) + (1 | site)").fit()
    return request_of(fit, (visits, subjects.assign(site=subjects["site"].where(subjects["id"] % 2 == 0, 99))))


def with_modelled_sigma():
    return request_of(small(longitudinal=["y ~ time + (1 | id)", "sigma(y) ~ time"]).fit())


@pytest.mark.parametrize(
    "make_request",
    [
        pytest.param(lambda: request_of(small_fit()), id="plain"),
        pytest.param(lambda: request_of(class_fit()), id="classes"),
        pytest.param(with_groups, id="groups", marks=pytest.mark.medium),
        pytest.param(with_modelled_sigma, id="sigma", marks=pytest.mark.medium),
        pytest.param(lambda: request_of(history_fit("transitions")), id="resets", marks=pytest.mark.medium),
    ],
)
def test_the_chain_and_each_target_are_those_of_one_draw_at_a_time(make_request, monkeypatch):
    monkeypatch.setattr(chains, "_FEW_ROWS", np.inf)
    monkeypatch.setattr(chains, "_CELLS_AT_ONCE", 20_000)
    monkeypatch.setattr("ltrc_pp.prediction.draws._ROWS_AT_ONCE", 50)
    request = make_request()
    settings = rough_settings(request, [8], subjects=3).finer
    xs = request.draws
    if group_effects := len(request.fitted.design.groups.effects):
        rng = np.random.default_rng(1)
        xs = [np.append(x, rng.normal(size=3 * group_effects)) for x in xs]
    mean = request.fitted.structure.markers[0].mean
    for target_of in (
        events.counts,
        lambda chunk, _: targets.path(chunk, MarkerTerm("slope", 0)),
        lambda chunk, _: targets.response(chunk, 0, is_new=False, mean=mean),
        lambda chunk, _: targets.classes(chunk),
    ):
        objective, target = prepared(request, target_of, settings)
        in_turn = list(draw_effects(objective, xs, np.random.default_rng(0)))
        at_once = list(chains.posterior_draws(request, objective, xs, np.random.default_rng(0), at_once=10))
        np.testing.assert_array_equal(np.vstack([draws.units for draws in at_once]), [draw.units for draw in in_turn])
        effects = np.concatenate([draws.effects for draws in at_once])
        np.testing.assert_allclose(effects, [draw.effects for draw in in_turn], rtol=1e-8, atol=1e-10)

        units = np.arange(effects.shape[1])
        one_point = np.ones((len(units), 1, 1))
        expected = [target.prepare(x)(units, b[:, :, None], one_point)[..., 0] for x, b in zip(xs, effects)]
        values = np.concatenate([target.at_draws(draws) for draws in at_once])
        np.testing.assert_allclose(values, expected, rtol=1e-8, atol=1e-10)


def test_the_limits_for_a_measurement_add_its_error_to_those_for_its_mean():
    fit = small_fit()
    visits, subjects = (table.query("id == 3") for table in small_tables())
    asked = {"landmark": subjects["exit"].iloc[0], "horizons": [0.0, 1.0], "draws": 2000}
    of_mean = fit.predict_response(visits, subjects, interval="mean", **asked)
    of_measurement = fit.predict_response(visits, subjects, **asked)
    error_width = 2 * stats.norm.ppf(0.975) * fit.params["y_sigma"]
    expected = np.hypot(of_mean["upper"] - of_mean["lower"], error_width)
    np.testing.assert_allclose(of_measurement["upper"] - of_measurement["lower"], expected, rtol=0.03)


def test_what_is_kept_for_few_subjects_changes_no_prediction(monkeypatch):
    tables = [table.query("id < 3") for table in class_tables().values()]
    asked = {"landmark": 1.5, "horizons": [0.5, 1.0], "draws": DRAWS}
    kept = class_fit().predict_incidence(*tables, **asked)
    monkeypatch.setattr(workings, "_FEW_SUBJECTS", 0)
    pd.testing.assert_frame_equal(class_fit().predict_incidence(*tables, **asked), kept)


def test_a_request_for_other_subjects_keeps_nothing_of_the_first():
    request = request_of(small_fit())
    request.once("key", lambda: "first")
    assert replace(request, draws=()).once("key", lambda: "second") == "first"
    assert request.select(np.arange(2)).once("key", lambda: "second") == "second"

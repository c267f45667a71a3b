"""A report, and a file without its data, point to no one subject."""

from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from support import SURV, small, small_fit, small_tables

import ltrc_pp as lp
from ltrc_pp.diagnostics.disclosure import bin_edges, without_ids
from ltrc_pp.reporting.anonymous import Anonymizer


def named_tables():
    """Two subjects are each a `home` of their own, and have it named after them. An id may hold anything."""
    visits, subjects = small_tables(60)
    homes = "home " + (subjects["id"] % 6).astype(str)
    visits, subjects = (table.assign(id=table["id"].map("patient) {}, (".format)) for table in (visits, subjects))
    return visits, subjects.assign(home=homes.mask(subjects.index < 2, subjects["id"]))


@cache
def fit_with_homes():
    visits, subjects = named_tables()
    visits["y"] += visits["id"].map(subjects.set_index("id")["home"].rank(method="dense")) / 2
    visits.loc[30, "y"] = 17.25
    visits.loc[40, "time"] = np.nan
    subjects.loc[9, "x"] = np.nan
    with pytest.warns(lp.DataWarning, match="patient"):
        return small(visits, subjects, longitudinal="y ~ time + (1 | id) + (1 | home)", survival=SURV + "x").fit()


def reported(fit, folder, monkeypatch, **options):
    """All the text of a report, its figures' included, and all the coordinates that are drawn."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    monkeypatch.setattr("ltrc_pp.plots.gallery._SIMULATED", 0)
    fit.report(folder / "page.html", **options)
    text = [(folder / "page.html").read_text(encoding="utf-8")]
    text += [written.get_text() for figure in figures for written in figure.findobj(Text)]
    drawn = [np.empty((0, 2))]
    for ax in (ax for figure in figures for ax in figure.axes):
        drawn += [line.get_xydata() for line in ax.lines]
        drawn += [collection.get_offsets() for collection in ax.collections]
        drawn += [path.vertices for collection in ax.collections for path in collection.get_paths()]
    return " ".join(text), np.concatenate(drawn)


@pytest.mark.parametrize("individuals", [False, True])
def test_a_report_shows_individuals_only_on_request(individuals, tmp_path, monkeypatch):
    fit, subjects = fit_with_homes(), named_tables()[1]
    text, drawn = reported(fit, tmp_path, monkeypatch, **({"individuals": True} if individuals else {}))
    alone = fit.group_effects().set_index("group")["estimate"][subjects["id"][:2]]
    outlier = [fit.marker_residuals()["subject_level"].max()]
    assert ("patient" in text) == individuals and "1 subject (with" in text and "could not be drawn" not in text
    for values in (subjects.query("event == 1")["exit"], subjects["entry"], alone, outlier):
        assert np.isin(values, drawn).any() == individuals
    assert ("It leaves out 2 of 8 groups" in text) != individuals


def test_a_level_that_is_one_subjects_is_withheld(tmp_path, monkeypatch):
    visits, subjects = named_tables()
    fit = small(visits, subjects, longitudinal="y ~ time + home + (1 | id)", survival=SURV + "x + strata(home)").fit()
    sentence = f"{fit.params.filter(like='patient').index[0]} ran off in stratum {subjects['id'][0]}."
    assert Anonymizer(fit._results).text(sentence) == "one subject's parameter ran off in one stratum."
    text = reported(fit, tmp_path, monkeypatch)[0]
    assert "patient" not in text and "y_coef[home[T.home 1]]" in text and "leaves out 2 estimates" in text
    with pytest.raises(lp.DataError, match=r"levels of 'home'.*are subjects' ids"):
        fit.save(tmp_path / "fit.nc", data=False)


def test_the_reason_for_a_missing_figure_names_nobody(tmp_path, monkeypatch):
    monkeypatch.setattr("ltrc_pp.prediction.walks._MOST_EVENTS", 0)
    text = reported(fit_with_homes(), tmp_path, monkeypatch)[0]
    assert "could not be drawn" in text and "patient" not in text


def test_a_file_without_its_data_holds_no_id(tmp_path):
    fit, (visits, subjects) = fit_with_homes(), named_tables()
    for data in (True, False):
        fit.save(tmp_path / "fit.nc", data=data)
        assert (b"patient" in (tmp_path / "fit.nc").read_bytes()) == data
    ask = {
        "visits": visits[visits["id"] == subjects["id"][20]],
        "subjects": subjects[20:21],
        "landmark": 2,
        "times": [4],
    }
    loaded = lp.load(tmp_path / "fit.nc")
    assert "patient" not in repr(loaded) + loaded.group_effects().to_csv()
    np.testing.assert_allclose(*(each.predict_trajectory(**ask, draws=0)["trajectory"] for each in (fit, loaded)))


def test_a_numbered_group_is_not_taken_for_the_subject_with_that_number(tmp_path):
    visits, subjects = small_tables()
    fit = small(visits, subjects.assign(site=subjects["id"] % 3), survival=SURV + "C(site)").fit()
    fit.save(tmp_path / "fit.nc", data=False)
    assert lp.load(tmp_path / "fit.nc").params.equals(fit.params)


def test_no_bin_is_one_subjects():
    subject = np.append(np.arange(50), np.full(200, 7))  # who alone is measured late, and often
    time = np.arange(250.0)
    bins = np.searchsorted(bin_edges(time, subject, count=10), time)
    assert bins.max() > 0 and min(len(set(subject[bins == place])) for place in np.unique(bins)) >= 5


def test_binned_residuals_average_to_the_residuals():
    ax = lp.plots.residuals(small_fit(), "marginal", individuals=False)
    residuals = small_fit().marker_residuals().sort_values("time")
    means = [part.mean() for part in np.array_split(residuals["marginal"].to_numpy(), 10)]
    np.testing.assert_allclose(ax.containers[0].lines[0].get_xydata()[:, 1], means)


def test_ids_are_taken_out_of_a_message_wherever_they_stand():
    assert without_ids("2 visits in `visits` (ids a), b\n(c), though late") == "2 visits in `visits`, though late"
    assert without_ids("It has no value for ids 3, 4. Correct them.") == "It has no value for some subjects …"

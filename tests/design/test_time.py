"""Slopes, areas, cuts and compressed sums."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline
from support import COMPETING, assert_same_fit, pbc, small, small_tables

import ltrc_pp as lp
from ltrc_pp.design import rows
from ltrc_pp.design.cuts import hazard_pieces
from ltrc_pp.design.paths import path_at
from ltrc_pp.design.row_weights import row_weights
from ltrc_pp.formulas.nodes import MarkerTerm

SURV = "Surv(entry, exit, event) ~ "


def design_of(terms, kind, times, settings=(), **changes):
    settings = dict(settings)
    study = small(longitudinal=f"y ~ {terms} + (1 | id)", **changes)._study
    return path_at(study.design, MarkerTerm(kind, 0, **settings), study.cohort, np.arange(len(times)) % 3, times).fixed


def test_slope_and_area_are_exact_for_a_polynomial():
    t = np.array([0, 1e-3, 0.7, 5.9])
    np.testing.assert_allclose(design_of("time + I(time**3)", "slope", t).T, [0 * t, 1 + 0 * t, 3 * t**2], atol=1e-9)
    np.testing.assert_allclose(design_of("time + I(time**3)", "area", t).T, [1 + 0 * t, t / 2, t**3 / 4], atol=1e-12)


def test_slope_and_area_are_exact_for_a_spline_on_both_sides_of_a_knot():
    t = np.array([0.3, 2 - 1e-9, 2, 2 + 1e-9, 2.01, 3.5, 5.5, 7.0])
    terms = "bs(time, knots=[2, 3], lower_bound=0, upper_bound=6)"
    spline = BSpline([0] * 4 + [2, 3] + [6] * 4, np.eye(6)[:, 1:], 3)
    np.testing.assert_allclose(design_of(terms, "slope", t)[:, 1:], spline.derivative()(t), atol=1e-9)
    np.testing.assert_allclose(design_of(terms, "area", t)[:, 1:], spline.antiderivative()(t) / t[:, None], atol=1e-12)


def test_a_jump_has_no_slope_and_adds_its_share_to_the_area():
    t = np.array([1.99, 2.0, 2.0001, 4.0])
    np.testing.assert_allclose(design_of("I(time > 2)", "slope", t)[:, 1], 0, atol=1e-9)
    np.testing.assert_allclose(design_of("I(time > 2)", "area", t)[:, 1], np.maximum(t - 2, 0) / t, atol=1e-12)


@pytest.mark.parametrize(
    ("term", "cuts"),
    [
        ("I(time >= 2.5)", [2.5]),
        ("I((time > 2.2) & (time < 2.3))", [2.2, 2.3]),
        ("np.maximum(time - 3, 0)", [3]),
        ("abs(time - 2.5)", [2.5]),
        ("np.clip(time, 2.5, 4)", [2.5, 4]),
        ("floor(time / 2)", [2, 4]),
        ("I(time % 2.5)", [2.5, 5]),
        ("log(time + 1)", []),
    ],
)
def test_cuts_fall_where_a_term_jumps_or_bends(term, cuts):
    study = small(survival=SURV + f"x:{term}")._study
    pieces = hazard_pieces(study.design, study.design.causes[0], study.cohort, study.cohort.spells)[0]
    inner = pieces.stop[~pieces.is_last]
    np.testing.assert_allclose(np.unique(inner[inner < 5.99].round(10)), cuts)


@pytest.mark.parametrize("resolution", rows.LADDER[:4])
def test_compressed_rows_sum_a_cubic_exactly_however_narrow_the_interval(resolution):
    study = lp.JointModel(**lp.datasets.simulate_paper(1, 3000, spacing=0.1, random_seed=0).model)._study
    spells, times = study.cohort.spells, study.grid.time
    jumps = np.random.default_rng(0).lognormal(size=len(times))
    timing = rows.plan_rows(study.design, study.cohort, study.grid, [spells], resolution)
    nodes = timing.causes[0]

    def cubic(subject, time):
        return 1 + ((time - spells.start[subject]) / (spells.stop - spells.start)[subject]) ** 3

    compressed = np.bincount(
        nodes.interval, row_weights(timing.source, jumps)[nodes.slot] * cubic(nodes.interval, nodes.time), 3000
    )
    inside = (times > spells.start[:, None]) & (times <= spells.stop[:, None])
    np.testing.assert_allclose(compressed, (inside * cubic(np.arange(3000)[:, None], times)) @ jumps, rtol=1e-6)
    assert len(nodes.time) <= 3000 * resolution.nodes * resolution.parts < inside.sum() / 10


def tied_pbc():
    subjects = lp.datasets.load_pbc("years").subjects
    return pbc("years", subjects=subjects.assign(exit=np.ceil(subjects["exit"] * 2) / 2))


def strong_association():
    cohort = lp.datasets.simulate(
        300,
        markers={"y": lp.datasets.Marker(lambda t, b, x: b[0] + (0.4 + b[1]) * t, 0.2, parameters={"sigma": 0.1})},
        causes={"hazard": lp.datasets.Cause(lambda t, m, x: 6 * m.value("y"), 1e-4)},
        random_cov=np.diag([0.25, 0.04]),
        entry=lambda rng, n: rng.uniform(0, 1, n),
        end=8,
        random_seed=0,
    )
    return lp.JointModel("y ~ time + (1 + time | id)", SURV + "value(y)", cohort.visits, cohort.subjects, time="time")


HARD_CASES = {
    "late entry": pbc,
    "competing": lambda: pbc("years", survival=COMPETING),
    "conditional": lambda: small(*small_tables(300), likelihood="conditional"),
    "splines": lambda: pbc("years", longitudinal="log(bili) ~ bs(years, df=5) + (1 + ns(years, 2) | id)"),
    "a step": lambda: pbc("years", survival=SURV + "value(bili) + I(years > age_at_entry / 10)"),
    "a hidden step": lambda: pbc(
        "years", survival=SURV + "value(bili) + trt:late(years)", context={"late": lambda t: t > 4}
    ),
    "a wild association": lambda: small(survival=SURV + "value(y):bs(time, df=3)"),
    "heavy ties": tied_pbc,
    "a very strong association": strong_association,
}


@pytest.mark.parametrize("build", HARD_CASES.values(), ids=HARD_CASES)
def test_compressed_and_exact_sums_give_one_fit(build):
    model = build()
    assert_same_fit(model.fit(progressbar=False), model.fit(sums="exact", progressbar=False), within=0.01)


def test_start_stop_rows_and_an_expression_in_time_give_one_fit():
    cohort = lp.datasets.simulate_hiv(150, random_seed=0)
    subjects, start = cohort.subjects, cohort.subjects["start_of_therapy"]
    before = subjects.assign(
        exit=np.minimum(subjects["exit"], start), event=subjects["event"] * (start >= subjects["exit"]), on=0
    )
    after = subjects.assign(entry=np.maximum(subjects["entry"], start), on=1)
    spells = pd.concat([before, after]).query("exit > entry")
    fits = [
        lp.JointModel(
            f"y ~ time + {on} + (1 + time | id)", SURV + f"value(y) + {on}", cohort.visits, table, time="time"
        ).fit()
        for on, table in [("on", spells), ("I(time > start_of_therapy)", subjects)]
    ]
    assert_same_fit(*fits)


def test_exact_sums_that_cannot_fit_in_memory_are_refused():
    rng, count = np.random.default_rng(0), 400_000
    subjects = pd.DataFrame({"id": np.arange(count), "exit": rng.uniform(1, 2, count), "event": 1})
    visits = pd.DataFrame({"id": np.arange(count) // 2, "time": rng.random(count), "y": rng.normal(size=count)})
    model = lp.JointModel("y ~ time + (1 | id)", "Surv(exit, event) ~ value(y)", visits, subjects, time="time")
    with pytest.raises(MemoryError, match=r"Exact sums over [\d,]+ rows would need about [\d,]+ GB.*sums='auto'"):
        model.fit(sums="exact")

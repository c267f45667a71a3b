"""A model keeps the meaning that a user's code had when it was made, and takes that code as it seems to be meant."""

import pickle
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import SURV, assert_same_fit, small, small_fit, small_tables

import ltrc_pp as lp
from ltrc_pp.graph.evaluator import interpret
from ltrc_pp.graph.traced import Traced

VISITS, SUBJECTS = small_tables()


def events_alone(terms, **code):
    return lp.JointModel(None, SURV + terms, subjects=SUBJECTS, **code)


class Known(lp.Baseline):
    def __init__(self, rate):
        self.rate = rate

    def log_hazard(self, t):
        return np.log(self.rate)


def test_hazards_that_differ_in_a_constant_alone_share_no_graph():
    baseline = Known(0.05)
    models = {}
    for baseline.rate in (0.05, 0.01):
        models[baseline.rate] = events_alone("arm", baseline=baseline)
    treated = SUBJECTS.query("arm == 'drug'")
    crude_rate = treated["event"].sum() / (treated["exit"] - treated["entry"]).sum()
    for rate, model in models.items():
        assert model.fit().params.item() == pytest.approx(np.log(crude_rate / rate), abs=1e-4)


@pytest.mark.medium
def test_nothing_that_changes_after_the_model_is_made_changes_its_answers():
    unit = np.ones(1)

    class Normal(lp.Family):
        def log_density(self, y, m, sigma):
            return -(((y - m * unit) / sigma) ** 2) / 2 - pt.log(sigma * np.sqrt(2 * np.pi))

        def random(self, rng, m, sigma):
            return rng.normal(m * unit, sigma)

        def mean(self, m):
            return m * unit

    class Effects(lp.RandomEffects):
        def log_density(self, u):
            return -((u * unit) ** 2 + np.log(2 * np.pi)) / 2

        def random(self, rng, size):
            return rng.standard_normal(size) / unit

    model = small(
        survival=SURV + "same(y) + scaled(x) + arm",
        family=Normal(),
        random_effects=Effects(),
        associations={"same": lambda value: value * unit},
        context={"scaled": lambda x: x * unit},
    )
    unit[0] = 3.0
    fit = pickle.loads(pickle.dumps(model.fit(progressbar=False)))
    assert_same_fit(fit, small_fit(), within=0.02)
    for ask in (
        lambda fit: fit.predict_survival(VISITS, SUBJECTS, landmark=2, times=[4], draws=0)["survival"],
        lambda fit: fit.marker_residuals()["fitted"],
    ):
        np.testing.assert_allclose(ask(fit), ask(small_fit()), atol=0.005)
    assert fit.simulate(5, random_seed=0).visits["y"].std() == pytest.approx(VISITS["y"].std(), rel=0.2)


def test_a_curve_and_a_constant_are_kept_and_the_curve_is_called_once():
    slope = pytensor.shared(2.0)
    inner = [0.0]
    calls = []

    def line(x, coef):
        calls.append(x)
        return slope * coef * x

    model = events_alone("line(x) + I(x > inner[0])", curves={"line": line}, context={"inner": inner})
    slope.set_value(5.0)
    inner[0] = 1.0
    expected = events_alone("I(x > 0) + I(2 * x)").fit()
    np.testing.assert_allclose(model.fit().params, expected.params, atol=1e-3)
    assert len(calls) == 1


@pytest.mark.slow
def test_workers_get_the_code_as_it_was():
    power = 1
    fit = events_alone(
        "f(x) + g(entry)", context={"f": lambda x: x**power}, curves={"g": lambda t, a: a * t**power}
    ).fit()
    expected = fit.bootstrap(4, random_seed=0).draws
    power = 2
    np.testing.assert_allclose(fit.bootstrap(4, random_seed=0, n_jobs=2).draws, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("function", "by_numpy"),
    [
        (lambda t, a: a * pt.exp(-t), lambda t, a: a * np.exp(-t)),
        (lambda t, a: pt.as_tensor([5.0, 7.0])[t.astype(int)] * a, lambda t, a: np.where(t < 1, 5, 7) * a),
        (lambda t, a: pt.stack([t, a]).max(axis=0), np.maximum),
        (lambda t, a: pt.grad(pt.sum(a * t**2), t), lambda t, a: 2 * a * t),
        (
            lambda t, a: pm.logp(pm.Normal.dist(0, t - 1), a),
            lambda t, a: np.where(t > 1, stats.norm.logpdf(a, scale=np.abs(t - 1)), -np.inf),
        ),
    ],
)
def test_a_trace_serves_for_arguments_of_any_shapes(function, by_numpy):
    time = pt.tensor(shape=(None, None, 1))
    parameter = pt.dvector()
    replayed = interpret([time, parameter], [Traced(function, [1, 1]).elementwise(time, parameter)], False)
    times = np.linspace(0.1, 1.9, 6).reshape(2, 3, 1)
    parameters = np.array([0.5, 1.5])
    np.testing.assert_allclose(replayed(times, parameters)[0], by_numpy(times, parameters))


def test_families_that_differ_in_their_mean_alone_share_no_graph():
    def family(unit):
        class Normal(lp.Family):
            def log_density(self, y, m, sigma):
                return -(((y - m) / sigma) ** 2) / 2 - pt.log(sigma)

            def mean(self, m):
                return unit * m

        return Normal()

    structures = [small(survival=SURV + "mean(y)", family=family(unit))._study.structure for unit in (1.5, 1.5, 2.5)]
    assert structures[0] == structures[1] != structures[2]


def test_partial_fixes_an_argument_of_an_association_and_of_a_curve():
    def times(value, factor=1.0):
        return factor * value

    doubled = small(survival=SURV + "f(y) + x + arm", associations={"f": partial(times, factor=2.0)}).fit()
    assert doubled.params.iloc[0] == pytest.approx(small_fit().params.iloc[0] / 2, rel=1e-3)
    curved = events_alone("f(x) + arm", curves={"f": partial(times, factor=2.0)}).fit()
    np.testing.assert_allclose(curved.params, events_alone("offset(2 * x) + arm").fit().params, atol=1e-4)


class WithColumn(lp.Baseline):
    columns = ("x",)

    def log_hazard(self, t, rate, x):
        return pt.log(rate * x)


class NegativeScale(lp.Family):
    def log_density(self, y, m, scale=-1.0):
        return -pt.abs(y - m) / scale - pt.log(2 * scale)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ({"associations": {"f": lambda value, k=2.0: k * value}}, r"default for `k`.*partial\(function, k=.*`curves`"),
        ({"associations": {"f": lambda value: value - value.mean()}}, "must be elementwise"),
        ({"baseline": WithColumn()}, r"lists 'x' in `columns`.*offset\(log\(x\)\)"),
        ({"family": NegativeScale()}, "default of `scale`.*positive"),
    ],
)
def test_code_that_would_not_mean_what_it_seems_to_is_refused(code, message):
    with pytest.raises(lp.FormulaError, match=message):
        small(survival=SURV + "f(y)", **{"associations": {"f": lambda value: value}} | code)


@pytest.mark.parametrize("start", [0.0, -1.0])
def test_a_curve_is_not_left_where_it_is_flat(start):
    fit = events_alone("cubed(x)", curves={"cubed": lambda x, root=start: root**3 * x}).fit()
    assert fit.converged
    assert fit.params.item() ** 3 == pytest.approx(events_alone("x").fit().params.item(), abs=1e-3)


def test_a_baseline_is_not_left_where_it_is_flat():
    class Gompertz(lp.Baseline):
        unbounded = ("root",)

        def __init__(self, power):
            self.power = power

        def log_hazard(self, t, rate, root=0.0):
            return pt.log(rate) + root**self.power * t

    plain, flat = (events_alone("x", baseline=Gompertz(power)).fit() for power in (1, 3))
    assert flat.converged
    assert flat.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)

"""The NumPy evaluator computes what PyTensor would, from any thread."""

import warnings
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from scipy.special import erfcx
from support import small, small_fit, small_tables
from threadpoolctl import threadpool_info

import ltrc_pp as lp
from ltrc_pp.graph.evaluator import Evaluator, interpret
from ltrc_pp.graph.operations import BUILDING
from ltrc_pp.graph.whitening import whiten_at_once, whiten_by_rows
from ltrc_pp.integration import objective
from ltrc_pp.models.kernels import Kernels


def packaged(x):
    inner = pt.dvector()
    return OpFromGraph([inner], [pt.tanh(inner) * inner])(x)


INDEX = np.array([-1, 0, 2, -1, -5])
UNARY = [
    *(pt.tanh, pt.sigmoid, pt.softplus, pt.erf, pt.erfc, pt.arctan, pt.sin, pt.abs, pt.square, pt.cumsum, packaged),
    lambda x: pt.log(1 + pt.exp(pt.tanh(x))),
    lambda x: pt.gammaln(1 + x * x),
    lambda x: pt.log1mexp(-1 - x * x),
    lambda x: pt.erfcx(pt.tanh(x)),
    lambda x: x * pt.log(2) + pt.exp(12) / 2e5,
    lambda x: pt.mul(100, 100, x) / 1e4,
    lambda x: x * pt.sqrt(x > 0) + (x > 0).sum() + pt.exp(x < 0),
    lambda x: pt.clip(x, -0.5, 0.7) + pt.clip(x, 0.3, -0.3),
    lambda x: x[INDEX] + x[::-1],
    lambda x: pt.inc_subtensor(x[INDEX], x * x),
    lambda x: pt.set_subtensor(x[:2], 1),
    lambda x: x - pt.logsumexp(x) + x.max() - x.min() + x.mean(),
    lambda x: pt.special.softmax(x, axis=0),
    lambda x: pt.outer(x, x).T @ x / 9,
    lambda x: x % 0.7 + pt.floor(x) + pt.sign(x),
    lambda x: (1 + x * x) ** -2,
]
BINARY = [pt.add, pt.sub, pt.mul, pt.maximum, pt.minimum, pt.logaddexp, pt.arctan2]
BINARY += [lambda x, y: x / (1 + y * y), lambda x, y: pt.switch(x > y, x, 2)]


@pytest.mark.parametrize("seed", range(len(UNARY)))
def test_drawn_expressions_have_pytensors_values_and_gradients(seed):
    rng, x, y = np.random.default_rng(seed), pt.dvector(), pt.dvector()

    def draw(depth):
        if not depth:
            return [x, y][rng.integers(2)] * rng.uniform(0.5, 1)
        return UNARY[rng.integers(len(UNARY))](BINARY[rng.integers(len(BINARY))](draw(depth - 1), draw(0)))

    value, inputs = UNARY[seed](draw(2)), rng.normal(size=(2, 5))
    outputs = [value, *pt.grad((value * np.arange(5)).sum(), [x, y], disconnected_inputs="ignore")]
    with pytensor.config.change_flags(cxx=""):
        expected = pytensor.function([x, y], outputs, mode="FAST_COMPILE", on_unused_input="ignore")(*inputs)
    for stabilize in (False, True):
        for ours, theirs in zip(interpret([x, y], outputs, stabilize)(*inputs), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)
    evaluator = Evaluator()
    on_the_tape = evaluator.function([x, y], evaluator.gradients({value: np.arange(5.0)}, [x, y]))
    np.testing.assert_allclose(on_the_tape(*inputs), expected[1:], rtol=1e-6, atol=1e-9)


@pytest.mark.medium
def test_an_association_gets_the_stable_form_and_full_precision():
    def strength(function):
        return small(survival="Surv(entry, exit, event) ~ f(y)", associations={"f": function}).fit().params.iloc[0]

    plain = strength(lambda value: pt.softplus(500 * value) / 500)
    assert strength(lambda value: pt.log(1 + pt.exp(500 * value)) / 500 * pt.exp(12)) * np.exp(12) == pytest.approx(
        plain, abs=1e-4
    )


class Logistic(lp.Family):
    def log_density(self, y, m, scale):
        return (
            (m - y) / scale
            - 2 * pt.softplus((m - y) / scale)
            - pt.log(scale)
            + 0.5 * pt.logsumexp(pt.stack([m, m]) * 0, axis=0)
        )


@pytest.mark.slow
def test_fifty_threaded_fits_are_identical_and_leave_global_settings_alone(monkeypatch):
    def settings():
        return pytensor.config.cxx, pytensor.config.mode, list(warnings.filters), np.geterr(), threadpool_info()

    def fit(threads):
        return (
            small(*tables, family=Logistic())
            .fit(threads=threads, start=start, progressbar=False)
            .params.to_numpy()
            .tobytes()
        )

    monkeypatch.setattr(objective, "CELLS", 2500)  # so that even this small cohort is shared out
    tables = small_tables(30)
    start = small(*tables).fit()  # libraries set filters of their own as they are imported
    before = settings()
    with ThreadPoolExecutor(4) as pool:
        results = set(pool.map(fit, [2] * 50))
    assert settings() == before and results == {fit(1)}


def test_a_kernel_can_be_built_while_another_thread_waits_to_build_one_that_it_needs():
    kernels = Kernels(small_fit()._fitted.structure)
    with ThreadPoolExecutor(1) as pool, BUILDING:
        waiting = pool.submit(lambda: kernels.gradient)
        wait([waiting], timeout=0.2)
        assert kernels.scores is kernels.scores
    assert waiting.result() is kernels.gradient


def test_a_derivative_gets_the_stable_form_too():
    x = pt.dvector()
    slope = pt.grad(pt.log(pt.erfc(x[::-1])).sum(), x)
    far = np.array([40.0, 1.0])  # erfc(40) underflows
    np.testing.assert_allclose(interpret([x], [slope], True)(far)[0], -2 / np.sqrt(np.pi) / erfcx(far), rtol=1e-6)


def test_stabilizing_ends_on_a_zero_whose_shape_is_needed():
    x = pt.tensor(shape=(None, 1))
    assert interpret([x], [np.zeros((1, 1)) / x], True)(np.ones((3, 1)))[0].tolist() == [[0]] * 3


def test_later_calls_reuse_arrays_and_shapes_without_changing_inputs_or_results():
    x, y, count = pt.dmatrix(), pt.dmatrix(), pt.lscalar()
    inner = pt.exp(x) * y
    value = (pt.tanh(inner.T) + inner.T * 2)[1:].sum() + pt.mean(inner[:count] ** 2)  # a view outlives its array's name
    outputs = [value, inner, *pt.grad(value, [x, y])]
    with pytensor.config.change_flags(cxx=""):
        theirs = pytensor.function([x, y, count], outputs, mode="FAST_COMPILE")
    ours, rng, calls = interpret([x, y, count], outputs, False), np.random.default_rng(0), []
    for shape, rows in [((3, 4), 1), ((3, 4), 3), ((5, 2), 2), ((3, 4), 2)]:
        arrays = rng.normal(size=(2, *shape))
        arrays.flags.writeable = False
        calls.append((ours(*arrays, np.array(rows)), theirs(*arrays, rows)))
    for found, expected in calls:
        for one, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-12)


@pytest.mark.parametrize("whiten", [whiten_at_once, whiten_by_rows])
@pytest.mark.parametrize("size", [1, 4])
def test_whitening_is_a_solve_with_the_cholesky_factor_and_has_its_derivatives(whiten, size):
    def by_numpy(roots, sides):
        factors = np.linalg.cholesky(np.eye(size) + np.einsum("ikn,jkn->nij", roots, roots))
        solved = np.linalg.solve(factors, sides.transpose(2, 0, 1)).transpose(1, 2, 0)
        return np.sum(np.sin(solved)) + np.sum(np.linalg.slogdet(factors)[1] ** 2)

    roots, sides, rng = pt.dtensor3(), pt.dtensor3(), np.random.default_rng(size)
    solved, log_determinant = whiten(np.eye(size)[:, :, None] + (roots[:, None] * roots).sum(axis=2), sides, size)
    total = pt.sin(solved).sum() + (log_determinant**2).sum()
    at, along = ([rng.normal(size=(size, width, 5)) for width in (size, 2)] for _ in range(2))
    value, *gradients = interpret([roots, sides], [total, *pt.grad(total, [roots, sides])], False)(*at)
    ahead, behind = (by_numpy(*(own + step * move for own, move in zip(at, along))) for step in (1e-6, -1e-6))
    assert value == pytest.approx(by_numpy(*at), rel=1e-12)
    assert sum(map(np.vdot, gradients, along)) == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)

"""The tape's gradients against differences of its values, and what it shares between expressions."""

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from ltrc_pp.graph.evaluator import Evaluator, interpret
from ltrc_pp.graph.subroutines import Subroutine, building, subroutine
from ltrc_pp.graph.traced import Traced
from ltrc_pp.graph.users_functions import elementwise_function, users_function
from ltrc_pp.graph.whitening import whiten_at_once

SIZE = 3  # of every axis that is not broadcast, so that any two tensors can be combined


def with_gradients(value, inputs, weight=1.0):
    evaluator = Evaluator()
    return evaluator.function(inputs, [value, *evaluator.gradients({value: weight}, inputs)])


def whitened(x):
    square = x + pt.zeros((SIZE,) * 3)
    solved, log_determinant = whiten_at_once(np.eye(SIZE)[:, :, None] + (square[:, None] * square).sum(2), square, SIZE)
    return solved + log_determinant


def full(x):
    return x + pt.zeros((SIZE,) * 3)


def product(x, y):
    """Of matrices that keep any broadcast axes but the one that is summed over."""
    return (x + pt.zeros((1, 1, SIZE))) @ (y + pt.zeros((1, SIZE, 1)))


# Each takes tensors with three axes, any of which may be broadcast, and gives one.
UNARY = [
    pt.tanh,
    pt.softplus,
    pt.sigmoid,
    whitened,
    lambda x: -x,
    lambda x: x * x * x,
    lambda x: pt.exp(pt.sin(x)) - 2 * x,
    lambda x: x.transpose(2, 0, 1),
    lambda x: x.sum(axis=1, keepdims=True),
    lambda x: x.sum(axis=(0, 2))[None, :, None],
    lambda x: x * x.sum(),
    lambda x: x[:, 0][:, None] + x[::-1],
    lambda x: full(x).reshape((-1, SIZE))[1:4][None],
    lambda x: pt.inc_subtensor(full(x)[:, 1], x[0, 0]),
    lambda x: pt.inc_subtensor(full(x)[1:], x[0, 0, 0]),
    lambda x: pt.concatenate([full(x)[:, 1:], pt.sin(full(x)[:, :1])], axis=1),
    lambda x: pt.ones_like(x) + pt.zeros_like(full(x)) + x[0],
    lambda x: pt.specify_broadcastable(full(x)[:, 1:2], 1),
    lambda x: pt.dot(full(x)[0], full(x)[1, 0])[:, None, None],
]
BINARY = [
    pt.add,
    pt.sub,
    pt.mul,
    product,
    lambda x, y: x / (2 + pt.sin(y)),
    lambda x, y: x * y + pt.sin(x) * y,
    lambda x, y: pt.switch(y > 0, x * y, pt.cos(x)),
    lambda x, y: product(pt.switch(x > 0, x, 0), y) * x,
    lambda x, y: pt.switch(y.sum(axis=2, keepdims=True) > 0, product(x, y), 0),
    lambda x, y: x.sum(axis=2, keepdims=True) @ y.sum(axis=1, keepdims=True),
    lambda x, y: product(x.sum(axis=1, keepdims=True), pt.exp(pt.tanh(y))),
]


@pytest.mark.parametrize("seed", range(12))
def test_drawn_expressions_that_broadcast_have_the_gradients_of_their_values(seed):
    rng = np.random.default_rng(seed)
    for _ in range(12):
        shapes = rng.choice([1, SIZE], (3, 3), p=[0.35, 0.65])
        inputs = [pt.tensor(shape=[1 if length == 1 else None for length in shape]) for shape in shapes]
        made = list(inputs)
        for _ in range(4):
            other = made[rng.integers(len(made))]
            pair = (made[-1], other)[:: rng.choice([1, -1])]
            made.append(rng.choice(UNARY)(rng.choice(BINARY)(*pair)) / 4)
        weight = rng.normal(size=[1 if single else rng.choice([1, SIZE]) for single in made[-1].broadcastable])
        function = with_gradients(made[-1], inputs, weight)

        at = [rng.uniform(-1, 1, shape) for shape in shapes]
        for array in at:
            array.flags.writeable = False
        first_call = function(*at)
        for first, later in zip(first_call, function(*at)):
            np.testing.assert_array_equal(first, later)
        for place, gradient in enumerate(first_call[1:]):
            move = rng.normal(size=shapes[place])
            ahead, behind = (
                function(*at[:place], at[place] + step * move, *at[place + 1 :])[0] for step in (1e-6, -1e-6)
            )
            assert gradient.shape == move.shape
            assert np.vdot(gradient, move) == pytest.approx(
                np.sum(weight * (ahead - behind)) / 2e-6, rel=1e-5, abs=1e-6
            )


def test_the_side_of_a_switch_that_is_not_taken_may_have_no_derivative():
    y = pt.tensor(shape=(None, 1))
    m = pt.dmatrix()
    function = with_gradients(pt.switch(y > 0, pt.log(y) * pt.sqrt(m * y), m), [y, m])
    _, by_y, by_m = function(np.array([[0.0], [1.0]]), np.array([[4.0, 9.0]] * 2))
    np.testing.assert_allclose(by_y, [[0], [5]])
    np.testing.assert_allclose(by_m, [[1, 1], [0, 0]])


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda x: pt.log(pt.erfc(x)), lambda x: -2 / np.sqrt(np.pi) / special.erfcx(x)),
        (lambda x: pt.log(pt.erfc(x) / 2), lambda x: -2 / np.sqrt(np.pi) / special.erfcx(x)),
        (lambda x: pt.log(1 + pt.exp(x)), special.expit),
        (lambda x: pt.log(1 / (1 + pt.exp(x))), lambda x: -special.expit(x)),
        (lambda x: pt.exp(x) / (1 + pt.exp(x)), lambda x: special.expit(x) * special.expit(-x)),
    ],
)
@pytest.mark.parametrize("apply", [elementwise_function, users_function])
def test_a_users_function_has_a_stable_derivative(function, slope, apply):
    x = pt.dvector()
    far = np.array([-800.0, -3.0, 1.0, 26.58, 27.1, 40.0, 800.0])  # erfc is denormal from 26.55 to 27.3
    with building():
        value = apply(function, x)
    np.testing.assert_allclose(with_gradients(value, [x])(far)[1], slope(far), rtol=1e-6, atol=1e-15)


class Pow(ps.UnaryScalarOp):
    """It has the name of one of PyTensor's, which takes all of its instances to be equal."""

    output_types_preference = staticmethod(ps.upgrade_to_float)

    def __init__(self, exponent):
        self.name = "power"
        self.exponent = exponent

    def impl(self, x):
        return x**self.exponent

    def pullback(self, inputs, outputs, upstream):
        return [upstream[0] * self.exponent * outputs[0] / inputs[0]]

    L_op = pullback


def test_two_of_a_users_scalar_operations_are_not_taken_for_each_other():
    x = pt.dvector()
    for exponent in (2.0, 3.0):
        with building():
            value = Traced(Elemwise(Pow(exponent)), [1]).stable(x)
        assert np.ravel(with_gradients(value, [x])(np.array([2.0]))).tolist() == [
            2**exponent,
            exponent * 2 ** (exponent - 1),
        ]


def test_softplus_and_sigmoid_keep_their_digits_in_both_tails():
    x = pt.dvector()
    at = np.append(np.linspace(-700, 700, 5001), [-np.inf, np.inf, np.nan, 1e300])
    softplus, sigmoid = interpret([x], [pt.softplus(x), pt.sigmoid(x)])(at)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(softplus, np.logaddexp(0, at), rtol=1e-15)
    np.testing.assert_allclose(sigmoid, special.expit(at), rtol=1e-15)


def test_a_subroutine_is_built_once_for_each_form_of_its_arguments_and_only_for_a_tape():
    calls = []

    @subroutine
    def power(pair, span, exponent):
        calls.append(exponent)
        return {"power": pair[0][span] ** exponent * pair[1]}

    x, y = pt.dvectors("x", "y")
    with building():
        requests = [(x, y, 2), (y, x, 2), (x, y, 3)]
        results = [power((first, second[0]), slice(1, 3), exponent)["power"] for first, second, exponent in requests]
    assert calls == [2, 3]
    values = interpret([x, y], results)(np.array([1.0, 2, 3]), np.array([10.0, 20, 30]))
    assert np.array(values).tolist() == [[40, 90], [400, 900], [80, 270]]
    assert not isinstance(power((x, y[0]), slice(1, 3), 2)["power"].owner.op, Subroutine)


def test_a_function_in_two_stages_is_the_whole_one_however_often_its_second_stage_is_called():
    early, late = pt.dmatrices("early", "late")
    value = (pt.exp(early) * late + pt.sin(early).reshape(early.shape[::-1]).T).sum(axis=1)
    evaluator = Evaluator()
    outputs = [value, pt.cos(early), *evaluator.gradients({value: 1.0}, [early, late])]
    whole = evaluator.function([early, late], outputs)
    in_stages = evaluator.in_two_stages([early], [late], outputs)
    rng = np.random.default_rng(0)
    for shape in [(2, 3), (4, 2), (2, 3)]:
        first, *seconds = rng.normal(size=(4, *shape))
        given_first = in_stages(first)
        for second in seconds:
            for result, expected in zip(given_first(second), whole(first, second), strict=True):
                np.testing.assert_array_equal(result, expected)


def test_truth_values_and_whole_numbers_count_as_floats_in_a_derivative():
    level = pt.tensor(shape=(None, 1))
    y = pt.dmatrix()
    counts = pt.cast(y, "int8")
    total = (level * (y > 0) * (y < 100)).sum() + (level[:1] * counts[:1] * counts[:1]).sum() + (y * (y > 1)).sum()
    _, by_level, by_y = with_gradients(total + y[0, 0] / 2, [level, y])(
        np.ones((2, 1)), np.array([[20.0, 30], [1, -1]])
    )
    assert by_level.tolist() == [[2 + 400 + 900], [1]]
    assert by_y.tolist() == [[1.5, 1], [0, 0]]

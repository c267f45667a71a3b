"""Finite differences against derivatives that are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ltrc_pp.differences import axes, central_difference, central_jacobian, forward_difference, forward_jacobian

X = np.array([0.5, -2.0])
JACOBIAN = np.array([[-2.0, 0.5], [1.0, 0.0], [0.0, np.exp(-2.0)]])


def function(x):
    return np.array([x[0] * x[1], x[0] ** 2, np.exp(x[1])])


def test_a_forward_difference_of_a_square_is_off_by_the_step_and_a_central_one_is_exact():
    assert_allclose(forward_difference(np.square, X, 1.0, step=0.25), 2 * X + 0.25)
    assert_allclose(central_difference(np.square, X, 1.0, step=0.25), 2 * X)


@pytest.mark.parametrize("jacobian", [forward_jacobian, central_jacobian])
def test_a_jacobian_has_a_column_for_each_axis_or_direction(jacobian):
    directions = np.array([[1.0, 2.0], [0.0, -30.0], [0.1, 0.1]])
    steps = np.array([1e-7, 1e-8, 1e-6])
    assert_allclose(jacobian(function, X, step=1e-7), JACOBIAN, atol=1e-6)
    assert_allclose(jacobian(function, X, step=1e-7, directions=axes(2, count=1)), JACOBIAN[:, :1], atol=1e-6)
    assert_allclose(jacobian(function, X, step=steps, directions=directions), JACOBIAN @ directions.T, atol=1e-5)
    assert_allclose(jacobian(np.prod, X, step=1e-7), X[::-1], atol=1e-6)
    assert jacobian(function, X, step=1e-7, directions=[]).shape == (3, 0)


def test_a_known_value_is_not_computed_again():
    points = []

    def recorded(x):
        points.append(x)
        return function(x)

    forward_jacobian(recorded, X, step=1e-7, value=function(X))
    assert len(points) == len(X)

"""An expression from a file of format 1 keeps its meaning under today's rules."""

import numpy as np
import pandas as pd
import pytest
from formulaic.transforms import TRANSFORMS

from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.expressions import parse
from ltrc_pp.storage.migrations import restate

COLUMNS = {
    "x": np.array([-1.0, 1.0, 2.0]),
    "flag": np.array([False, True, False]),
    "outcome": pd.Categorical(["none", "death", "transplant"]),
}
KINDS = {"x": "number", "flag": "flag"}  # a file has no kind for the columns of an event
CONTEXT = {"is_large": lambda x: x > 1.5}


def of_format_1(text, calls):
    expression = parse(text)
    expression.memory.numpy_rules = True
    expression.memory.calls.update(calls)
    restate(expression, KINDS, CONTEXT)
    assert expression.text == text
    return expression


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(x > 0) + (x > 1) + flag", [0, 1, 1]),
        ("I(flag + flag) + flag", [0, 1, 0]),
        ("is_large(x) + (x > 0)", [0, 1, 1]),
        ("(outcome == 'death') + outcome.isin(['death', 'transplant'])", [0, 1, 1]),
        ("(x > 0) + flag + x", [-1, 2, 3]),
        ("1 * (x > 0) + flag", [0, 2, 1]),
        ("maximum(x, 0, x + 9)", [0, 1, 2]),
        ("center((x > 0) + flag)", [-0.5, 0.5, 0.5]),
    ],
)
def test_truth_values_add_up_to_their_or_and_a_maximum_reads_two_arguments(text, expected):
    learned = {"center((x > 0) + flag)": {"ddof": 1, "center": 0.5, "scale": None}}
    values = evaluate(of_format_1(text, learned), COLUMNS, CONTEXT)
    np.testing.assert_array_equal(np.asarray(values, dtype=float), expected)


def test_a_natural_spline_stays_centred_and_can_be_saved_again():
    learned = {}
    expected = TRANSFORMS["cr"](COLUMNS["x"], 2, constraints="center", _state=learned)
    first = of_format_1("ns(x, 2)", {"ns(x, 2)": learned})
    again = of_format_1("ns(x, 2)", first.memory.calls)
    for expression in (first, again):
        values = evaluate(expression, COLUMNS, CONTEXT)
        np.testing.assert_allclose(list(values.values()), list(expected.values()))

"""Reading a life table, and looking rates up in it."""

import numpy as np
import pandas as pd
import pytest
from own.registry import population_rate, table_rows

import ltrc_pp as lp

ROWS = table_rows()


def test_each_value_has_its_cell_and_the_last_cells_hold_on():
    table = lp.LifeTable(ROWS.sample(frac=1, random_state=0).set_index(["age", "year"]), rate="mx", by="sex")
    asked = [40, 70.99, 71, 130], ["m", "f", "f", "m"], [1995, 2000.5, 2040, 2001]
    np.testing.assert_allclose(table(*asked), population_rate(*asked))
    crossed = [60, 70, 80], [["f"], ["m"]], 2000
    np.testing.assert_allclose(table(*crossed), population_rate(*crossed))


def test_probabilities_and_units():
    rows = ROWS.assign(qx=1 - np.exp(-ROWS["mx"]))
    table = lp.LifeTable(rows, probability="qx", by=["sex"], time_unit="months")
    np.testing.assert_allclose(table(80, "f", 2003), population_rate(80, "f", 2003) / 12)


def test_an_abridged_table_of_one_period():
    table = lp.LifeTable({"age": [0, 1, 5, 10, 15], "mx": [5, 4, 3, 2, 1]}, rate="mx", year=None)
    assert table([0.9, 4.9, 5, 14, 40]).tolist() == [5, 4, 3, 2, 1]


@pytest.mark.parametrize(
    ("rows", "options", "reason"),
    [
        (ROWS.drop(index=31), {}, "lacks 1 row, the first for age 40, sex m, year 1996"),
        (ROWS.query("age != 57"), {}, "skips from 56 to 58"),
        (ROWS.query("year != 2000"), {}, "skips from 1999 to 2001"),
        (pd.concat([ROWS, ROWS.head(1)]), {}, "several rows for age 40, sex f, year 1995"),
        (ROWS, {"by": ()}, "several rows"),
        (ROWS.assign(mx=ROWS["mx"].mask(ROWS.index == 3)), {}, "'mx' lacks a value"),
        (ROWS.assign(mx=-ROWS["mx"]), {}, "zero or more"),
        (ROWS.assign(age=ROWS["age"].astype(str).replace("104", "104+")), {}, r"'104\+'"),
        (ROWS.assign(mx=1.0), {"rate": None, "probability": "mx"}, "infinite rate"),
        (ROWS.assign(mx=12.0), {"rate": None, "probability": "mx"}, "not per 100"),
        (ROWS.query("age % 5 == 0"), {"rate": None, "probability": "mx"}, "bands of age"),
        (ROWS.drop(columns="year"), {}, "year=None"),
    ],
)
def test_a_faulty_table_is_refused(rows, options, reason):
    with pytest.raises(lp.DataError, match=reason):
        lp.LifeTable(rows, **{"rate": "mx", "by": "sex"} | options)


def test_the_kind_of_number_is_never_guessed():
    with pytest.raises(TypeError, match="either `rate` or `probability`"):
        lp.LifeTable(ROWS, by="sex")

"""A title above the header and totals at the foot are named, and nothing else is taken for them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import assert_same_fit, small, small_fit, small_tables

import ltrc_pp as lp

COX = "Surv(entry, exit, event) ~ x"


def with_title(table, is_padded=True, read=pd.read_csv):
    commas = "," * (table.shape[1] - 1) * is_padded
    return read(io.StringIO(f"Trial export{commas}\nSecond wave{commas}\n" + table.to_csv(index=False)))


def with_row(table, **cells):
    return pd.concat([table, pd.DataFrame([cells])], ignore_index=True)


def sums(table):
    return table.select_dtypes("number").sum().to_dict()


TITLES = {
    "from a spreadsheet": with_title,
    "in Polars": lambda table: with_title(table, read=pl.read_csv),
    "of one cell": lambda table: pd.read_csv(io.StringIO("Trial export\n" + table.to_csv(index=False))),
}
TOTALS = {
    "named in the ids": lambda table: with_row(table, **sums(table) | {"id": "Total"}),
    "named in the index": lambda table: pd.concat([table, pd.DataFrame([sums(table)], ["Total"])]),
    "of means": lambda table: with_row(table, **table.select_dtypes("number").mean().to_dict() | {"id": "Mean"}),
    "without an id": lambda table: with_row(table, **sums(table) | {"id": np.nan}),
    "named elsewhere": lambda table: with_row(table, note="TOTAL:"),
    "with the ids summed": lambda table: with_row(table, **sums(table)),
    "above a note": lambda table: with_row(with_row(with_row(table, id="Grand total")), id="Source: the registry"),
}
FAULTS = [(change, "title above its header") for change in TITLES.values()]
FAULTS += [(change, "row of totals") for change in TOTALS.values()]


@pytest.mark.parametrize(("change", "cause"), FAULTS, ids=[*TITLES, *TOTALS])
def test_the_cause_is_named_wherever_a_table_is_read(change, cause):
    visits, subjects = small_tables()
    readers = [
        ("visits", lambda: small(change(visits), subjects)),
        ("subjects", lambda: small(visits, change(subjects))),
        ("subjects", lambda: lp.JointModel(None, COX, subjects=change(subjects))),
        ("subjects", lambda: lp.JointModel(None, COX + " + (1 | arm)", subjects=change(subjects))),
        ("subjects", lambda: small_fit().predict_survival(visits, change(subjects), landmark=2, times=[3])),
        ("over", lambda: small_fit().standardize(3, over=change(subjects))),
        ("subjects", lambda: lp.start_stop(change(subjects), {}, at_exit="event")),
    ]
    for name, read in readers:
        with pytest.raises(lp.DataError, match=f"`{name}` seems to have a {cause}"):
            read()


def test_the_advice_gives_the_clean_table():
    visits, subjects = small_tables()
    with pytest.raises(lp.DataError, match="skiprows=2"):
        small(visits, with_title(subjects))
    reread = with_title(subjects, read=lambda text: pd.read_csv(text, skiprows=2))
    assert_same_fit(small(visits, reread).fit(), small_fit())
    with pytest.raises(lp.DataError, match=rf"subjects\.iloc\[:{len(subjects)}\]"):
        small(visits, with_row(subjects, id="Total"))


def test_clean_tables_that_look_a_little_like_those_are_accepted():
    visits, subjects = small_tables()
    is_last = subjects.index == subjects.index[-1]
    subjects = subjects.assign(
        surgery=np.where(is_last, "Total", "Partial"), test="x", other="exit", **{"Unnamed: 0": subjects.index}
    )
    assert_same_fit(small(visits, subjects).fit(), small_fit())
    counts = pd.DataFrame(np.random.default_rng(0).poisson(1, (6, 2000))).add_prefix("code ")
    assert len(lp.start_stop(subjects.head(6).join(counts), {}, at_exit="event")) == 6
    few = {"id": [1, 2, 3], "entry": [1, 2, 3], "exit": [2, 4, 6], "dead": [0, 1, 1]}
    assert len(lp.start_stop(few, {}, at_exit="dead")) == 3
    assert len(lp.start_stop(few | {"id": ["Lee", "Park", "Sum"]}, {}, at_exit="dead")) == 3

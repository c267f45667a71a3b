"""The Mayo Clinic trial in primary biliary cirrhosis."""

from importlib.resources import files
from typing import Literal, NamedTuple

import pandas as pd

from ltrc_pp.errors import require_choice


class Tables(NamedTuple):
    """The two tables that `JointModel` takes."""

    visits: pd.DataFrame
    subjects: pd.DataFrame


def load_pbc(scale: Literal["age", "years"] = "age") -> Tables:
    """Load the Mayo Clinic trial in primary biliary cirrhosis: 312 patients, 140 deaths and 1,945 visits.

    The data were collected at the Mayo Clinic, and are `pbcseq` of R's survival package by Terry Therneau. They are
    under the GNU Library General Public License, version 2 or later, whose text is beside them in `pbc_LICENSE.txt`.
    Here days are converted to years, and columns are selected and renamed.

    Parameters
    ----------
    scale : {"age", "years"}
        The clock: age, on which every patient enters late, or years since enrolment, on which none does.

    Returns
    -------
    visits : DataFrame
        `id`, the time (`age` or `years`), `bili` (bilirubin, mg/dl), `albumin` (g/dl), `chol` (cholesterol, mg/dl),
        `platelet`, `protime` (prothrombin time, seconds), `ascites` and `hepato` (enlarged liver). Some have gaps.
    subjects : DataFrame
        `id`, `entry`, `exit`, `event` (death), `outcome` ("death", "transplant" or "censored"), `trt`, `male` and, on
        the scale of years, `age_at_entry`.
    """
    require_choice("scale", scale, ("age", "years"))
    visits = _read("pbc_visits.csv")
    subjects = _read("pbc_subjects.csv")
    columns = ["id", "entry", "exit", "event", "outcome", "trt", "male"]
    if scale == "age":
        visits = visits.drop(columns="years")
        subjects = subjects.assign(entry=subjects["age_at_entry"], exit=subjects["age_at_exit"])
    else:
        visits = visits.drop(columns="age")
        subjects = subjects.assign(entry=0.0, exit=subjects["years"])
        columns.append("age_at_entry")
    return Tables(visits, subjects[columns])


def _read(name: str) -> pd.DataFrame:
    with (files("ltrc_pp.datasets") / name).open() as file:
        return pd.read_csv(file)

"""The people whom a standardized quantity is averaged over: the fitted subjects, or the rows of a user's table."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import columns
from ltrc_pp.data.columns import Table, encoded
from ltrc_pp.data.groups import SEPARATOR, as_known, read_memberships
from ltrc_pp.design.design import Design
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction.people_parts import of_fitted_parts, read_in_each_part, side_by_side, with_parts_as_ids
from ltrc_pp.prediction.profiles import numbered_table, read_profiles

# The code of a class that is not known.
LATENT = -1


class People(NamedTuple):
    """Some subjects, with those of their covariates that a hazard depends on."""

    ids: pd.Index
    covariates: Mapping[str, Array]  # as `encoded` gives them; (n, most parts) if they differ between parts
    weights: Array
    cluster: Array | None  # each one's independent unit, if they are a sample; None if they are the target itself
    classes: Array  # `LATENT` where they are not known
    memberships: pd.DataFrame
    labels: pd.DataFrame  # as many as are known of the columns that groups are defined by
    part_counts: Array | None = None  # if a hazard reads their parts
    states: pd.Series | None = None  # as a table has them, if they are seen at examinations

    def memberships_under(self, design: Design, changes: Mapping[str, Any]) -> pd.DataFrame:
        """Their groups, were some of those columns set to these values."""
        groupings = [grouping for grouping in design.formulas.groupings if set(grouping) & set(changes)]
        if not groupings:
            return self.memberships
        labels = self.labels.assign(**changes)
        for grouping in groupings:
            lacking = [name for name in grouping if name not in labels]
            if lacking:
                raise DataError(
                    f"That would move subjects to other groups of '{':'.join(grouping)}', but the fit does not keep "
                    f"'{lacking[0]}' by itself. Pass the subjects in `over`."
                )
        changed = _memberships(design, labels, groupings)
        return self.memberships.assign(**dict(changed.items()))


def fitted_people(results: Results, names: Sequence[str]) -> People:
    """The fitted subjects with these covariates as they were at entry.

    Whose class came to be known may depend on what became of them, so all classes are taken as latent.
    """
    design = results.fitted.design
    formulas = design.formulas
    if not names and not design.groups.effects and not formulas.hazards_read_parts:  # then all subjects are alike
        return People(
            ids=pd.Index(["all"]),
            covariates={},
            weights=np.ones(1),
            cluster=None,
            classes=np.array([LATENT]),
            memberships=pd.DataFrame(),
            labels=pd.DataFrame(),
        )
    if not results.has_data and formulas.hazards_read_parts:
        raise DataError(
            f"This fit was saved with data=False, so it does not know how many of '{formulas.part}' each subject has. "
            "Pass some subjects in `over`, with a row for each part."
        )
    if not results.has_data:
        lacking = some(map(repr, [*names, *design.group_levels]))
        raise DataError(
            f"This fit was saved with data=False, so it has no subjects to average {lacking} over. "
            "Pass some in `over`, or set these in `at`."
        )
    cohort = results.cohort
    of_groupings = [name for name in _grouping_columns(design.formulas) if name in design.kinds]
    just_after_entry = np.nextafter(cohort.entry, np.inf)
    at_entry = cohort.at([*names, *of_groupings], np.arange(len(cohort)), just_after_entry)
    labels = _labels_of(cohort.memberships, design.formulas)
    covariates = {name: encoded(pd.Series(at_entry[name])) for name in names}
    if formulas.hazards_read_parts:
        covariates |= of_fitted_parts(cohort, read_in_each_part(formulas, names))
    return People(
        ids=cohort.ids,
        covariates=covariates,
        weights=cohort.weights,
        cluster=cohort.cluster,
        classes=np.full(len(cohort), LATENT),
        memberships=cohort.memberships,
        labels=labels.assign(**{name: at_entry[name] for name in of_groupings}),
        part_counts=cohort.part_counts if formulas.hazards_read_parts else None,
    )


def _labels_of(memberships: pd.DataFrame, formulas: Formulas) -> pd.DataFrame:
    """The columns behind the groups, as far as their labels can be taken apart."""
    labels = memberships
    for grouping in formulas.groupings:
        if len(grouping) < 2:
            continue
        parts = memberships[SEPARATOR.join(grouping)].astype(str).str.split(SEPARATOR, expand=True)
        if parts.shape[1] == len(grouping):
            further = {name: parts[place] for place, name in enumerate(grouping) if name not in labels}
            labels = labels.assign(**further)
    return labels


def given_people(
    fitted: FittedModel, over: pd.DataFrame, *, weights: str | None, names: Sequence[str], changes: Mapping[str, Any]
) -> People:
    """The rows of `over`, which need these covariates, and any columns of groupings that have no `changes`."""
    formulas = fitted.design.formulas
    frame = over.reset_index(drop=True)
    if formulas.hazards_read_parts:
        return _people_with_parts(fitted, frame, weights=weights, names=names, changes=changes)
    _require_told_apart(frame, formulas, weights)
    shares = _shares_of_rows(frame, formulas)
    return _people_of_rows(fitted, frame[shares > 0], shares[shares > 0], weights=weights, names=names, changes=changes)


def _people_with_parts(
    fitted: FittedModel, frame: pd.DataFrame, *, weights: str | None, names: Sequence[str], changes: Mapping[str, Any]
) -> People:
    """The subjects of a table with rows for their parts. Each part has its earliest row, and a subject that of all."""
    formulas = fitted.design.formulas
    by_part, rows = with_parts_as_ids(frame, formulas)
    _require_told_apart(by_part, formulas, weights)
    shares = pd.Series(_shares_of_rows(by_part, formulas), rows)
    part_ids = pd.Series(by_part[formulas.id].to_numpy(), rows)
    frame = frame.iloc[rows][shares > 0]
    table = Table("over", frame, formulas.id)
    subject = pd.Series(columns.index_ids(table)[0], frame.index)
    times = [np.nan_to_num(columns.numbers(table, name), nan=np.inf) for name in _clocks(frame, formulas)]
    moment = frame.groupby([subject, *times]).ngroup()  # numbered in order of subject and time

    of_parts = read_in_each_part(formulas, names)
    of_whole = [*names, weights, formulas.class_column, *_grouping_columns(formulas)]
    _require_one_value(frame, [name for name in of_whole if name not in of_parts], moment, formulas, of="subject")
    _require_one_value(frame, of_parts, part_ids[frame.index], formulas, of=f"'{formulas.part}'")

    in_order = moment.sort_values(kind="stable").index
    part_rows = in_order[~part_ids[in_order].duplicated()]
    subject_rows = in_order[~subject[in_order].duplicated()]
    copies = shares.groupby(part_ids).transform("sum")[part_rows].groupby(subject[part_rows]).min().to_numpy()
    people = _people_of_rows(fitted, frame.loc[subject_rows], copies, weights=weights, names=names, changes=changes)
    counts = np.bincount(subject[part_rows])
    by_name = side_by_side(_covariates_of_rows(fitted, frame.loc[part_rows], of_parts), counts)
    return people._replace(covariates={**people.covariates, **by_name}, part_counts=counts)


def _require_one_value(
    frame: pd.DataFrame, names: Sequence[str | None], unit: pd.Series, formulas: Formulas, of: str
) -> None:
    """Refuse any of these columns that differs between the rows of one unit."""
    for name in frame.filter([name for name in names if name]):
        differs = frame[name].groupby(unit).transform("nunique") > 1
        if differs.any():
            raise DataError(
                f"`over`, column '{name}' (ids {some(frame[formulas.id][differs])}), has several values for one {of} "
                "at one time, and the hazards need one. Give different subjects different ids."
            )


def _covariates_of_rows(fitted: FittedModel, frame: pd.DataFrame, names: Sequence[str]) -> dict[str, Array]:
    profiles = read_profiles(fitted, frame.filter(names), "over")
    profiles.require(names)
    return {name: encoded(profiles.cohort.spell_columns[name]) for name in names}


def _people_of_rows(
    fitted: FittedModel,
    frame: pd.DataFrame,
    shares: Array,
    *,
    weights: str | None,
    names: Sequence[str],
    changes: Mapping[str, Any],
) -> People:
    """One person for each row, who counts for its share times any weight."""
    design = fitted.design
    formulas = design.formulas
    ids = pd.Index(frame[formulas.id]) if formulas.id in frame else frame.index
    frame = frame.reset_index(drop=True)
    labels = frame.assign(**changes).filter(_grouping_columns(formulas))
    return People(
        ids=ids,
        covariates=_covariates_of_rows(fitted, frame, names),
        weights=shares * _weights(frame, weights),
        cluster=None,
        classes=_classes(fitted, frame),
        memberships=_memberships(design, labels, formulas.groupings),
        labels=labels,
        states=frame.get(formulas.diagram.column) if formulas.diagram.panel else None,
    )


def _shares_of_rows(frame: pd.DataFrame, formulas: Formulas) -> Array:
    """How much each row counts. All count fully, but of one subject's start-stop rows or visits only the earliest.

    A subject who is there several times, as in a sample with replacement, has every such row that many times.
    """
    clocks = _clocks(frame, formulas)
    if formulas.id not in frame or not clocks:
        return np.ones(len(frame))
    table = Table("over", frame, formulas.id)
    subject = columns.index_ids(table)[0]
    # Each row that has no id is a subject by itself.
    subject = np.where(subject < 0, -1 - np.arange(len(frame)), subject)
    if len(np.unique(subject)) == len(frame):
        return np.ones(len(frame))
    times = [np.nan_to_num(columns.numbers(table, name), nan=np.inf) for name in clocks]
    _require_one_follow_up(table, formulas, subject)

    moment = frame.groupby([subject, *times]).ngroup()  # numbered in order of subject and time
    copies_of_row = moment.groupby(moment).transform("size")
    copies_of_subject = copies_of_row.groupby(subject).transform("min")
    is_earliest = moment == moment.groupby(subject).transform("min")
    return np.where(is_earliest, copies_of_subject / copies_of_row, 0.0)


def _clocks(frame: pd.DataFrame, formulas: Formulas) -> list[str]:
    """The columns that put a subject's rows in order of time."""
    return [name for name in (formulas.rows.entry.column, formulas.time) if name and name in frame]


def _require_told_apart(frame: pd.DataFrame, formulas: Formulas, weights: str | None) -> None:
    """Refuse rows of one id that may be visits, if the model has no column of times by which to tell that."""
    if formulas.id not in frame or formulas.time in frame:
        return
    ids = frame[formulas.id]
    is_repeated = ids.duplicated(keep=False) & ids.notna()
    distinct = frame[is_repeated].astype(str).drop_duplicates()
    read = [name for name in frame if name in (formulas.id, weights, *formulas.table_columns)]
    is_unread = distinct.duplicated(read)
    if is_unread.any():
        raise DataError(
            f"`over` has rows of one id (ids {some(distinct[formulas.id][is_unread])}) that differ only in columns "
            "which the model does not read, as visits would. Keep one row for each subject, or if each row is to "
            f"count, leave out the column '{formulas.id}'."
        )


def _require_one_follow_up(table: Table, formulas: Formulas, subject: Array) -> None:
    """Refuse rows of one id that begin at different times and overlap, as those of two cohorts' subjects would."""
    start = formulas.rows.entry.column
    stop = formulas.rows.exit.column
    if not (start and stop and start in table and stop in table):
        return
    rows = pd.DataFrame({"subject": subject, "start": columns.numbers(table, start)})
    rows["stop"] = columns.numbers(table, stop)
    rows = rows.drop_duplicates(["subject", "start"]).sort_values(["subject", "start"])
    overlaps = rows["start"] < rows.groupby("subject")["stop"].shift()
    if overlaps.any():
        where = table.where(start, table.frame.index.isin(rows.index[overlaps]))
        raise DataError(
            f"{where} has rows of one id that overlap, so they are no one subject's follow-up. If each row is a "
            f"subject, leave out the column '{formulas.id}'."
        )


def _weights(frame: pd.DataFrame, name: str | None) -> Array:
    if name is None:
        return np.ones(len(frame))
    weights = columns.numbers(Table("over", frame, name), name)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise DataError(f"`over`, column '{name}', must hold weights that are finite, not negative and not all zero.")
    return weights


def _classes(fitted: FittedModel, frame: pd.DataFrame) -> Array:
    """The code of each row's latent class, where `over` gives it."""
    name = fitted.design.formulas.class_column
    if name not in frame:
        return np.full(len(frame), LATENT)
    values = frame[name].mask(columns.is_missing(frame[name]))
    return encoded(columns.as_levels(numbered_table("over", frame), name, values, list(fitted.class_levels)))


def _grouping_columns(formulas: Formulas) -> list[str]:
    return list(dict.fromkeys(name for grouping in formulas.groupings for name in grouping))


def _memberships(design: Design, labels: pd.DataFrame, groupings: Sequence[tuple[str, ...]]) -> pd.DataFrame:
    """The groups that some rows' labels put them in, with a gap for one that the fit has not seen."""
    rows = [(numbered_table("over", labels), np.arange(len(labels)))]
    return as_known(read_memberships(rows, len(labels), groupings), design.group_levels)

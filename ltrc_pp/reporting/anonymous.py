"""Taking out of a report's text and tables all that points to one subject."""

import re
from dataclasses import replace

import pandas as pd

from ltrc_pp.diagnostics.disclosure import Level, covariate_levels, without_ids
from ltrc_pp.errors import counted
from ltrc_pp.inference.results import Results
from ltrc_pp.reporting.summary import as_written
from ltrc_pp.reporting.text import LEFT_OUT, Page


class Anonymizer:
    """Removes ids, and the levels of factors and strata that are one subject's. Only a fit's data tell those."""

    def __init__(self, results: Results, *pooled_with: Results) -> None:
        fitted = results.fitted
        self.personal_levels: list[Level] = []
        self.left_out_notes: list[str] = []
        for fit in (results, *pooled_with):
            self.left_out_notes += fit.status.counts.left_out
            if fit.has_data:
                levels = covariate_levels(fitted.design, fit.cohort)
                self.personal_levels += [level for level in levels if level.is_personal]
        self.strata = [stratum for cause in fitted.design.causes for stratum in cause.strata if stratum]
        self.personal_labels = [label for label in fitted.structure.table.labels if self.is_personal(label)]
        self.spellings = as_written(fitted)

    def is_personal(self, label: str) -> bool:
        """Whether a label holds such a level, as `y_coef[site[T.a]]` and `hazard_baseline[a: 1]` hold `a`."""
        return any(_holds_level(label, level) for level in self.personal_levels)

    def text(self, text: str) -> str:
        """Some sentences without the ids, parameters and strata that point to one subject."""
        for note in self.left_out_notes:
            text = text.replace(note, without_ids(note))
        for label in self.personal_labels:
            text = text.replace(label, "one subject's parameter")
        if self.personal_levels:
            # The longest first, since one stratum's name may begin with another's.
            for stratum in sorted(self.strata, key=len, reverse=True):
                text = text.replace(f"in stratum {stratum}", "in one stratum")
        return text

    def page(self, page: Page) -> Page:
        """A fit's page with nothing that points to one subject. It says so if it lacks some estimates."""
        assert page.table is not None
        personal_rows = [self.spellings.get(label, label) for label in self.personal_labels]
        table = page.table.drop(index=personal_rows, errors="ignore")
        notes = [self.text(note) for note in page.notes]
        dropped = len(page.table) - len(table)
        if dropped:
            notes.append(f"The table leaves out {counted(dropped, 'estimate')} for levels that point to one subject.")
        facts = []
        for label, fact in page.facts:
            shown = without_ids(fact) if label == LEFT_OUT else self.text(fact)
            facts.append((label, shown))
        return replace(page, facts=facts, table=table, notes=notes)

    def checks(self, checks: pd.DataFrame) -> pd.DataFrame:
        """The table of `check()` with nothing that points to one subject."""
        return checks.assign(finding=checks["finding"].map(self.text), advice=checks["advice"].map(self.text))


def _holds_level(label: str, level: Level) -> bool:
    """Whether a parameter is of a level's column or of a baseline, and has that level whole in its label."""
    if level.label not in label:
        return False
    if level.column not in label and "_baseline" not in label:
        return False
    between_delimiters = rf"[\[.,] ?{re.escape(level.label)}[\]:,]"
    return re.search(between_delimiters, label) is not None

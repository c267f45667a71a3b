"""Taking out of a report's text and tables all that points to one subject."""

import re
from dataclasses import replace

import pandas as pd

from ltrc_pp.diagnostics.disclosure import covariate_levels, without_ids
from ltrc_pp.errors import counted
from ltrc_pp.inference.results import Results
from ltrc_pp.reporting.summary import as_written
from ltrc_pp.reporting.text import LEFT_OUT, Page


class Anonymizer:
    """Removes ids, and the levels of factors and strata that are one subject's. Only a fit's data tell those."""

    def __init__(self, results: Results, *pooled_with: Results) -> None:
        fitted = results.fitted
        with_data = [fit for fit in (results, *pooled_with) if fit.has_data]
        levels = [level for fit in with_data for level in covariate_levels(fitted.design, fit.cohort)]
        self.levels = [level for level in levels if level.is_personal]
        self.notes = [note for fit in (results, *pooled_with) for note in fit.status.counts.left_out]
        self.strata = [stratum for cause in fitted.design.causes for stratum in cause.strata if stratum]
        self.withheld = [label for label in fitted.structure.table.labels if self.is_personal(label)]
        self.spellings = as_written(fitted)

    def is_personal(self, label: str) -> bool:
        """Whether a label holds such a level, as `y_coef[site[T.a]]` and `hazard_baseline[a: 1]` hold `a`."""
        return any(
            re.search(rf"[\[.,] ?{re.escape(level.label)}[\]:,]", label)
            for level in self.levels
            if level.label in label and (level.column in label or "_baseline" in label)
        )

    def text(self, text: str) -> str:
        """Some sentences without them."""
        for note in self.notes:
            text = text.replace(note, without_ids(note))
        for label in self.withheld:
            text = text.replace(label, "one subject's parameter")
        for stratum in sorted(self.strata if self.levels else [], key=len, reverse=True):
            text = text.replace(f"in stratum {stratum}", "in one stratum")
        return text

    def page(self, page: Page) -> Page:
        """A fit's page without them, which says so if it lacks some estimates."""
        assert page.table is not None
        withheld = [self.spellings.get(label, label) for label in self.withheld]
        table = page.table.drop(index=withheld, errors="ignore")
        notes = [self.text(note) for note in page.notes]
        if missing := len(page.table) - len(table):
            notes.append(f"The table leaves out {counted(missing, 'estimate')} for levels that point to one subject.")
        facts = [(label, without_ids(fact) if label == LEFT_OUT else self.text(fact)) for label, fact in page.facts]
        return replace(page, facts=facts, table=table, notes=notes)

    def checks(self, checks: pd.DataFrame) -> pd.DataFrame:
        """The table of `check()` without them."""
        return checks.assign(finding=checks["finding"].map(self.text), advice=checks["advice"].map(self.text))

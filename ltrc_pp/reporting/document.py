"""A whole report as one HTML page. It loads nothing, runs nothing, and escapes all text."""

import base64
import platform
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from html import escape
from importlib import metadata
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.status import Status
from ltrc_pp.reporting.anonymous import Anonymizer
from ltrc_pp.reporting.methods import intervals, methods_paragraph
from ltrc_pp.reporting.summary import as_written
from ltrc_pp.reporting.text import LEFT_OUT, Page, formatted
from ltrc_pp.storage.files import write_whole
from ltrc_pp.version import __version__

# The libraries whose versions a report lists.
_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "pytensor", "matplotlib")
# What a browser may use: the page's own images and style, and nothing else.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 62em; margin: 2em auto;
       padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.5em; line-height: 1.25 }
h2 { font-size: 1.15em; margin-top: 2em; border-bottom: 1px solid #ccc }
.table { overflow-x: auto }
table { border-collapse: collapse }
th, td { text-align: left; vertical-align: top; padding: .25em 1.2em .25em 0; border-bottom: 1px solid #eee }
tbody th { font-weight: 500 }
.numbers td, .numbers thead th { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap }
.failed td:first-of-type, .alarm { color: #b23c00; font-weight: 600 }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26em, 100%), 1fr)); gap: 1.5em }
figure { margin: 0; break-inside: avoid }
img { width: 100%; max-width: 40em }
figcaption { color: #555; font-size: .9em }
"""


class Picture(NamedTuple):
    """A figure that has been drawn, with any warnings that drawing it gave."""

    caption: str
    image: bytes  # a PNG; empty if it could not be drawn
    notes: Sequence[str]


@dataclass(frozen=True)
class Report:
    """The text and the tables of a report, on one fit or on several that are pooled."""

    page: Page  # the model and its table of estimates
    checks: pd.DataFrame  # as from `check()`
    on_intervals: str  # how the table's intervals were found
    methods: str  # a draft of a paper's paragraph

    def with_remark(self, sentence: str) -> "Report":
        """The report with one more sentence on the intervals, and in the methods."""
        return replace(self, on_intervals=f"{self.on_intervals} {sentence}", methods=f"{self.methods} {sentence}")

    def anonymized(self, anonymizer: Anonymizer) -> "Report":
        """The report with nothing that points to one subject."""
        return replace(self, page=anonymizer.page(self.page), checks=anonymizer.checks(self.checks))

    def write(self, target: Path, pictures: Sequence[Picture]) -> None:
        """Write the report and its figures to a file, which appears whole or not at all."""
        write_whole(target, _html(self, pictures).encode("utf-8"))


def draft_report(
    fitted: FittedModel, status: Status, page: Page, *, checks: pd.DataFrame, level: float, kind: str
) -> Report:
    """The report of a fit's page, with the terms in its table spelled as the user spelled them."""
    assert page.table is not None
    table = page.table.rename(index=as_written(fitted))
    return Report(
        page=replace(page, table=table),
        checks=checks,
        on_intervals=intervals(fitted, status, level, kind),
        methods=methods_paragraph(fitted, status, level, kind),
    )


def _html(report: Report, pictures: Sequence[Picture]) -> str:
    page = report.page
    model_facts = [(label, fact) for label, fact in page.facts if label != LEFT_OUT]
    left_out = [fact for label, fact in page.facts if label == LEFT_OUT]
    sections = {
        "Model": _table([], model_facts),
        "Who was left out, and why": _list(left_out) if left_out else _paragraph("Nobody: every row was used."),
        "Estimates": _paragraph(report.on_intervals) + _estimates(page) + _list(page.notes),
        "Checks": _checks(report.checks),
        "Figures": _figures(pictures),
        "Methods: a draft": _paragraph(report.methods),
        "Versions": _paragraph(_versions()),
    }
    body = "\n".join(f"<h2>{heading}</h2>\n{content}" for heading, content in sections.items() if content)
    title = escape(page.title)
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n<h1>{title}</h1>\n{_alarm(report.checks)}{body}\n</body>\n</html>\n"
    )


def _alarm(checks: pd.DataFrame) -> str:
    """A warning for the top of the page, if the fit has not converged."""
    convergence = checks.loc["convergence"]
    if convergence["passed"]:
        return ""
    return f'<p class="alarm">{escape(convergence["finding"])}</p>'


def _estimates(page: Page) -> str:
    assert page.table is not None
    numbers = formatted(page.table)
    return _table(["", *numbers.columns], numbers.itertuples(), css_class="numbers")


def _checks(checks: pd.DataFrame) -> str:
    verdicts = checks["passed"].map({True: "Passed", False: "Look"})
    p_values = formatted(checks[["p_value"]])["p_value"]
    rows = checks.assign(passed=verdicts, p_value=p_values).itertuples()
    return _table(["Check", "", "p", "Finding", "What to try next"], rows, failed=~checks["passed"])


def _versions() -> str:
    versions = {"ltrc-pp": __version__, "Python": platform.python_version()}
    for library in _LIBRARIES:
        versions[library] = metadata.version(library)
    return ", ".join(f"{name} {version}" for name, version in versions.items())


def _figures(pictures: Sequence[Picture]) -> str:
    if not pictures:
        return ""
    figures = "".join(_figure(picture) for picture in pictures)
    return f'<div class="figures">{figures}</div>'


def _figure(picture: Picture) -> str:
    image = ""
    if picture.image:
        encoded = base64.b64encode(picture.image).decode("ascii")
        image = f'<img alt="{escape(picture.caption)}" src="data:image/png;base64,{encoded}">'
    caption = " ".join([picture.caption, *picture.notes])
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>\n"


def _table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], css_class: str = "", failed: Iterable[bool] = ()
) -> str:
    """A table whose rows each begin with their label. Those that have `failed` stand out."""
    head = ""
    if headings:
        head = f"<thead><tr>{_elements('th', headings)}</tr></thead>"
    body = ""
    for (label, *cells), has_failed in zip_longest(rows, failed):
        opening = '<tr class="failed">' if has_failed else "<tr>"
        body += f'{opening}<th scope="row">{escape(label)}</th>{_elements("td", cells)}</tr>\n'
    return f'<div class="table"><table class="{css_class}">{head}<tbody>\n{body}</tbody></table></div>'


def _list(texts: Sequence[str]) -> str:
    return f"<ul>{_elements('li', texts)}</ul>" if texts else ""


def _paragraph(text: str) -> str:
    return _elements("p", [text])


def _elements(tag: str, texts: Iterable[str]) -> str:
    """Each of some texts, escaped, in an element of its own."""
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

"""A whole report as one HTML page. It loads nothing, runs nothing, and escapes all text."""

import base64
import platform
from collections.abc import Iterable, Sequence
from html import escape
from importlib import metadata
from typing import NamedTuple

import pandas as pd

from ltrc_pp.reporting.text import LEFT_OUT, Page, formatted
from ltrc_pp.version import __version__

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "pytensor", "matplotlib")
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
    """A figure."""

    caption: str
    image: bytes  # a PNG; empty if it could not be drawn
    notes: Sequence[str]


def document(page: Page, intervals: str, checks: pd.DataFrame, pictures: Sequence[Picture], methods: str) -> str:
    """The page of a fit, with its table of estimates, how their `intervals` were found, and its `check()`."""
    assert page.table is not None
    left_out = [fact for label, fact in page.facts if label == LEFT_OUT]
    numbers = formatted(page.table)
    failed = checks.loc[~checks["passed"].astype(bool), "finding"]
    findings = checks.assign(
        passed=checks["passed"].map({True: "Passed", False: "Look"}), p_value=formatted(checks[["p_value"]])["p_value"]
    )
    versions = {"ltrc-pp": __version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    table = _table(["", *numbers], numbers.itertuples(), "numbers")
    sections = {
        "Model": _table([], [fact for fact in page.facts if fact[0] != LEFT_OUT]),
        "Who was left out, and why": _list(left_out) if left_out else "<p>Nobody: every row was used.</p>",
        "Estimates": f"<p>{escape(intervals)}</p>{table}{_list(page.notes)}",
        "Checks": _table(
            ["Check", "", "p", "Finding", "What to try next"], findings.itertuples(), marked=~checks["passed"]
        ),
        "Figures": f'<div class="figures">{"".join(map(_figure, pictures))}</div>' if pictures else "",
        "Methods: a draft": f"<p>{escape(methods)}</p>",
        "Versions": f"<p>{escape(', '.join(f'{name} {version}' for name, version in versions.items()))}</p>",
    }
    alarm = "" if checks.loc["convergence", "passed"] else f'<p class="alarm">{escape(failed["convergence"])}</p>'
    body = "\n".join(f"<h2>{heading}</h2>\n{content}" for heading, content in sections.items() if content)
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(page.title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n<h1>{escape(page.title)}</h1>\n{alarm}{body}\n</body>\n</html>\n"
    )


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "", marked: Iterable[bool] = ()) -> str:
    head, flags, lines = "".join(f"<th>{escape(each)}</th>" for each in heads), iter(marked), []
    for first, *others in rows:
        cells = "".join(f"<td>{escape(each)}</td>" for each in others)
        opening = '<tr class="failed">' if next(flags, False) else "<tr>"
        lines.append(f'{opening}<th scope="row">{escape(first)}</th>{cells}</tr>\n')
    top = f"<thead><tr>{head}</tr></thead>" if head else ""
    return f'<div class="table"><table class="{kind}">{top}<tbody>\n{"".join(lines)}</tbody></table></div>'


def _list(items: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(each)}</li>' for each in items)}</ul>" if items else ""


def _figure(picture: Picture) -> str:
    data = base64.b64encode(picture.image).decode()
    image = f'<img alt="{escape(picture.caption)}" src="data:image/png;base64,{data}">' if data else ""
    return f"<figure>{image}<figcaption>{escape(' '.join([picture.caption, *picture.notes]))}</figcaption></figure>\n"

"""The formula that declares latent classes, such as `pattern(3) ~ male`."""

import ast
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.expressions import Expression, callee
from ltrc_pp.formulas.terms import INTERCEPT, Term, factors_in, read_terms, sides

EXAMPLE = "pattern(3) ~ male"
MOST_CLASSES = 20
_LEFT_SIDE = r"\s*(?P<name>[^\W\d]\w*)\s*\(\s*(?P<count>\d{1,6})\s*\)\s*"  # such as pattern(3)


@dataclass(frozen=True)
class ClassFormula:
    """A factor that was not observed, and the terms of a multinomial logit for it."""

    name: str
    count: int
    terms: tuple[Term, ...]
    right: str  # the text of those terms
    covariance: str = "common"  # how Σ differs between the classes

    @property
    def text(self) -> str:
        """The formula."""
        return f"{self.name}({self.count}) ~ {self.right}"

    @property
    def factors(self) -> list[Expression]:
        """The expressions in its terms."""
        return list(dict.fromkeys(factors_in(self.terms)))

    def treats_levels_alike(self, readers: Sequence[Expression]) -> bool:
        """Whether some expressions read the class as a whole factor alone, so that no level has a meaning."""
        return all(_is_whole_factor(reader.tree) for reader in readers if self.name in reader.names)

    def check_name(self, taken: Collection[str]) -> None:
        """Refuse a name that already means something else."""
        if self.name in taken:
            raise FormulaError(
                f"'{self.name}' is already a marker, a cause, the time, the id or a name in `context`. Give the "
                "classes another name."
            )


def _is_whole_factor(tree: ast.expr) -> bool:
    """Whether an expression is `x` or `C(x, …)`."""
    if isinstance(tree, ast.Call) and callee(tree) == "C" and tree.args:
        tree = tree.args[0]
    return isinstance(tree, ast.Name)


def read_classes(text: object, covariance: str, time: str, functions: Collection[str]) -> ClassFormula:
    """Read `classes=`. `functions` are the marker terms and curves, which have no place in it."""
    if not isinstance(text, str):
        raise FormulaError(f"`classes` is a formula such as '{EXAMPLE}', or 'pattern(3) ~ 1' without covariates.")
    left, right = sides(text if "~" in text else f"{text} ~ 1", EXAMPLE)
    declared = re.fullmatch(_LEFT_SIDE, left)
    if not declared or not 1 <= int(declared["count"]) <= MOST_CLASSES:
        raise FormulaError(
            f"'{text}' must start with a name and a number of classes from 1 to {MOST_CLASSES}, as in '{EXAMPLE}'."
        )
    formula = ClassFormula(
        name=declared["name"],
        count=int(declared["count"]),
        terms=read_terms(right),
        right=right.strip(),
        covariance=covariance,
    )
    if not formula.terms or formula.terms[0] != INTERCEPT:
        raise FormulaError(f"'{text}' needs its intercept, which sets the classes' sizes.")
    barred_functions = {*functions, "strata", "offset", "s"}
    for factor in formula.factors:
        if formula.name in factor.names or time in factor.names or factor.calls_any(barred_functions):
            raise FormulaError(
                f"'{factor.text}' cannot stand in '{text}'. A subject's class never changes, so its terms are "
                "covariates that do not either, such as the age at entry. For a curve, write ns(x, df=3)."
            )
    return formula

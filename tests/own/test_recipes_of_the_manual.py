"""Each recipe in docs/extending.md is short, and recovers the truth that the comment after it gives."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest

PAGE = (Path(__file__).parents[2] / "docs/extending.md").read_text(encoding="utf-8")
PREAMBLE = re.search(r"## Recipes.*?```python\n(.*?)```", PAGE, re.DOTALL)[1]
RECIPES = re.findall(
    r"### ([^\n]*)\n(?:(?!```).)*```python\n((?:(?!```).)*)```\s*<!-- truth: (.*?) -->", PAGE, re.DOTALL
)


def test_there_are_six_of_at_most_fifteen_lines():
    assert [len(code.splitlines()) <= 15 for _, code, _ in RECIPES] == [True] * 6


def estimates_of(scope):
    """The estimates and their errors, or the posterior means and SDs if the recipe samples."""
    if "idata" in scope:
        draws = scope["idata"].posterior["hazard_strength"].stack(sample=("chain", "draw")).to_numpy()
        labels = [f"hazard_strength[{entry}]" for entry in range(len(draws))]
        return pd.Series(draws.mean(axis=1), labels), pd.Series(draws.std(axis=1), labels)
    return scope["fit"].params, scope["fit"].standard_errors


# Whether so short a run has a stray divergence differs between machines. The draws are judged by the truth.
@pytest.mark.filterwarnings("ignore:The sampler had", "ignore:R-hat is over")
@pytest.mark.parametrize(
    ("code", "truth"),
    [
        pytest.param(code, truth, id=title, marks=pytest.mark.slow if ".sample(" in code else pytest.mark.medium)
        for title, code, truth in RECIPES
    ],
)
def test_a_recipe_recovers_its_truth(code, truth):
    scope = {"__name__": "recipe"}
    exec(PREAMBLE + code, scope)
    truth = pd.Series(json.loads(truth))
    estimates, errors = (values[truth.index] for values in estimates_of(scope))
    assert (errors < 0.35 * truth.abs().clip(lower=1)).all(), errors
    assert ((estimates - truth).abs() < 3 * errors).all(), estimates

"""The package's shape, its examples and the code in its docs."""

import ast
import contextlib
import doctest
import io
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import recovery
from support import PBC_AGE

import ltrc_pp as lp

ROOT = Path(__file__).parents[1]
# A module imports only from its own entry and from earlier ones.
LAYERS = [
    "version",
    "errors",
    "arrays",
    "differences",
    "progress",
    "compat",
    "formulas",
    "data",
    "design",
    "graph",
    "models",
    "integration",
    "parallel",
    "ascent",
    "em",
    "maximization",
    "inference",
    "bayes",
    "prediction",
    "diagnostics",
    "storage",
    "reporting",
    "metrics",
    "answers",
    "plots",
    "api",
    "datasets",
]
KEEP_OUT = {
    "formulas": "pytensor",
    "data": "pytensor",
    "design": "pytensor",
    "models": "pandas",
}
KEEP_OUT |= dict.fromkeys(["ascent", "em", "maximization"], "pandas")


@pytest.mark.medium
def test_a_posterior_under_the_default_priors_does_not_import_pymc():
    script = (
        "import sys, ltrc_pp as lp; subjects = lp.datasets.load_pbc('years').subjects; "
        "lp.JointModel(None, 'Surv(entry, exit, event) ~ trt', subjects=subjects).fit().posterior(); "
        "print(*sys.modules)"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, text=True).stdout
    assert "pymc" not in output.splitlines()[-1].split()


def test_fitting_imports_neither_pymc_nor_arviz_nor_matplotlib():
    script = f"import runpy, sys; runpy.run_path({str(ROOT / 'examples/quickstart.py')!r}); print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, text=True).stdout
    assert re.search(r"value\(bili\)\] +1\.33\d +0\.104", output)
    assert not {"pymc", "arviz", "matplotlib"} & set(output.splitlines()[-1].split())


def test_a_quick_fit_with_late_entry_needs_no_module_that_is_slow_to_import():
    script = f"""
import sys
import ltrc_pp as lp
model = lp.JointModel(**{PBC_AGE!r}, **lp.datasets.load_pbc("age")._asdict())
model.fit(progressbar=False).summary()
print(*sys.modules)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, text=True).stdout
    assert not {"scipy.interpolate", "scipy.optimize", "scipy.stats", "rich", "xarray"} & set(output.split())


def test_each_layer_imports_only_from_those_before_it():
    package, layers = Path(lp.__file__).parent, LAYERS
    assert {path.relative_to(package).parts[0].removesuffix(".py") for path in package.rglob("*.py")} == {
        *layers,
        "__init__",
    }
    for place, layer in enumerate(layers):
        banned = {f"ltrc_pp.{later}" for later in layers[place + 1 :]} | {KEEP_OUT.get(layer)}
        for path in [*package.glob(f"{layer}/**/*.py"), *package.glob(f"{layer}.py")]:
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            names = [
                f"{node.module}.{each.name}"
                for node in nodes
                if isinstance(node, ast.ImportFrom)
                for each in node.names
            ]
            names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
            assert not banned & {".".join(name.split(".")[:depth]) for name in names for depth in (1, 2)}, path


@pytest.mark.parametrize("module", [lp.api.joint_fit, lp.api.joint_model, lp.answers.fit])
def test_no_front_door_reaches_through_more_than_two_objects(module):
    assert not re.findall(r"self(?:\.\w+){3,}", Path(module.__file__).read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "module",
    [
        lp.api.joint_model,
        lp.answers.population,
        lp.metrics,
        lp.datasets.simulation,
        lp.models.families.base,
        lp.models.baselines.parametric,
        lp.models.effects.own,
        lp.models.processes,
    ],
)
def test_the_examples_in_docstrings_hold(module):
    result = doctest.testmod(module)
    assert result.attempted and not result.failed


def test_the_plots_read_no_private_attribute():
    paths = list(Path(lp.plots.__file__).parent.glob("*.py"))
    assert paths and not [path.name for path in paths if re.search(r"\._[a-z]", path.read_text(encoding="utf-8"))]


def run(code, scope):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, scope)
    return output.getvalue()


PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in path.read_text(encoding="utf-8")
]
MARKS = {"README.md": (), "tutorial.md": (), "mcmc.md": pytest.mark.slow}


@pytest.mark.parametrize(
    "page", [pytest.param(path, id=path.name, marks=MARKS.get(path.name, pytest.mark.medium)) for path in PAGES]
)
def test_the_code_in_the_docs_runs_and_prints_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "docs"}
    blocks = r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?(\s*<!-- truth)?"
    for code, shown, is_a_recipe in re.findall(blocks, page.read_text(encoding="utf-8"), re.DOTALL):
        if is_a_recipe:  # which has a test of its own
            continue
        printed = run(code, scope)
        assert not shown or printed.split() == shown.split()
    plt.close("all")


@pytest.mark.slow
def test_the_quick_mode_of_the_papers_study_prints_three_tables(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["paper_tables.py", "--quick", "--jobs", "1"])
    runpy.run_path(str(ROOT / "examples/paper_tables.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert output.count("\n| --- |") == 3 and output.count("| matched |") == 5 and "nan" not in output


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("detection_limit", "converged in"),
        ("quadratic_association", "converged in"),
        ("two_likelihoods", "conditional"),
    ],
)
def test_the_short_examples_run(name, expected, capsys):
    path = ROOT / "examples" / f"{name}.py"
    runpy.run_path(str(path), run_name="__main__")
    assert expected in capsys.readouterr().out and len(path.read_text(encoding="utf-8").splitlines()) <= 20


@pytest.mark.slow
def test_three_markers_two_causes_and_strata_recover_the_truth():
    table = recovery.analyze(0, subjects=400)
    assert table["converged"].all() and ((table["estimate"] - table["truth"]) / table["std_error"]).abs().max() < 3

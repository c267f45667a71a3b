import io
import locale
import subprocess
import sys
import warnings

import pytest
from support import small, small_fit, small_tables

import ltrc_pp as lp
from ltrc_pp import compat, errors, progress


@pytest.mark.parametrize(
    "file", ["memory.max", "job/memory.max", "memory/memory.limit_in_bytes", "memory/job/step/memory.limit_in_bytes"]
)
def test_the_memory_check_knows_the_limit_of_either_kind_of_control_group(file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("1000000\n")
    (tmp_path / "membership").write_text("4:memory:/job/step\n0::/job/step\n")
    monkeypatch.setattr(errors, "_CGROUPS", tmp_path)
    monkeypatch.setattr(errors, "_CGROUP_MEMBERSHIP", tmp_path / "membership")
    errors.require_memory(5e5, "This", "")
    with pytest.raises(MemoryError):
        errors.require_memory(2e6, "This", "")


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_everything_prints_on_a_console_that_is_not_unicode(encoding, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "stderr", console)
    monkeypatch.setattr(progress, "PATIENCE", 0)
    visits, subjects = small_tables()
    with pytest.raises(lp.DataError) as refusal:
        small(visits, subjects.assign(event=subjects["id"]))
    with pytest.warns(lp.DataWarning) as caught:
        small_fit().survival(99, {"y": 0, "x": 0, "arm": "drug"}, start=2)
    with progress.progress_bar("Fitting", 2, enabled=True) as advance:
        advance()
    foreign = small(
        visits.rename(columns={"y": "肝"}), subjects, longitudinal="肝 ~ (1 | id)", survival="Surv(exit, event) ~ 1"
    )
    print(small_fit(), small_fit().check().to_string(), foreign, refusal.value, caught[-1].message)
    printed = console.buffer.getvalue().decode(encoding)
    for text in ("Fitting", "coefficients (gamma)", "Sigma is not singular", "Marker \\u809d", ". Lambda "):
        assert text in printed


def test_symbols_are_spelled_out_where_a_file_could_not_hold_them(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "utf-8"))
    monkeypatch.setattr(locale, "getpreferredencoding", lambda do_setlocale: "utf-8")
    assert errors.printable("Σ of 肝") == "Σ of 肝"
    monkeypatch.setattr(locale, "getpreferredencoding", lambda do_setlocale: "cp1252")
    assert errors.printable("Σ of 肝") == "Sigma of 肝"


def test_importing_the_package_sets_no_warning_filter():
    # The libraries that it imports set some of their own, so each change is traced to the module that asked for it.
    script = """
import sys
import warnings

callers = set()

def watched(change):
    def change_and_note(*arguments, **keywords):
        callers.add(sys._getframe(1).f_globals["__name__"].partition(".")[0])
        return change(*arguments, **keywords)
    return change_and_note

for name in ("filterwarnings", "simplefilter", "resetwarnings"):
    setattr(warnings, name, watched(getattr(warnings, name)))
import ltrc_pp
print(*callers)
"""
    callers = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, text=True).stdout.split()
    assert "numpy" in callers
    assert "ltrc_pp" not in callers


def test_arviz_is_imported_without_its_notice_of_a_new_version(monkeypatch):
    def import_with_notices(name):
        warnings.warn("\nArviZ is undergoing a major refactor to improve flexibility", FutureWarning, stacklevel=1)
        warnings.warn("Something else", FutureWarning, stacklevel=1)

    monkeypatch.setattr(compat, "import_module", import_with_notices)
    with pytest.warns(FutureWarning) as caught:
        filters = list(warnings.filters)
        compat.import_arviz()
        assert warnings.filters == filters
    assert [str(warning.message) for warning in caught] == ["Something else"]

import pytest

from ltrc_pp import errors


@pytest.mark.parametrize(
    "file", ["memory.max", "job/memory.max", "memory/memory.limit_in_bytes", "memory/job/step/memory.limit_in_bytes"]
)
def test_the_memory_check_knows_the_limit_of_either_kind_of_control_group(file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("1000000\n")
    (tmp_path / "membership").write_text("4:memory:/job/step\n0::/job/step\n")
    monkeypatch.setattr(errors, "_CGROUPS", tmp_path)
    monkeypatch.setattr(errors, "_OWN_CGROUPS", tmp_path / "membership")
    errors.require_memory(5e5, "This", "")
    with pytest.raises(MemoryError):
        errors.require_memory(2e6, "This", "")

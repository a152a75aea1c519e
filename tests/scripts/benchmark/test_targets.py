import pytest

from benchmark.disk import home, is_mounted
from benchmark.inputs import Inputs
from benchmark.processes import Failed, peak_memory
from benchmark.targets import TARGETS


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "a cache"))
    return Inputs(tmp_path)


def test_a_target_serves_files_and_leaves_nothing_behind_after_a_failure(inputs):
    with pytest.raises(Failed, match="exited with 7"), TARGETS["floor"].mount() as mounted:
        assert is_mounted(mounted.folder)
        inputs.shell("probe write-unique file 20 && probe read-unique file 20", mounted.folder)
        assert peak_memory(mounted.pid) > 20 << 20
        inputs.shell("exit 7", mounted.folder)
    assert not is_mounted(mounted.folder)
    assert list(home().iterdir()) == []


def test_reading_back_notices_a_changed_byte(inputs):
    damage = "printf xy | dd of=file seek=3000 conv=notrunc status=none"
    with pytest.raises(Failed, match="MiB 1 of file is not what was written"):
        inputs.shell(f"probe write-unique file 2; {damage}; probe read-unique file 2", home())

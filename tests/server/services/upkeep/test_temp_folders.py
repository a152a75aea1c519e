import subprocess
import sys
import tempfile

from bvfs_server.services.upkeep.temp_folders import scratch_folder

KILLED = """
import os
from bvfs_server.services.upkeep.temp_folders import scratch_folder
with scratch_folder() as folder:
    (folder / "pack").write_bytes(b"half")
    os.kill(os.getpid(), 9)
"""


def test_what_a_kill_left_is_removed_and_what_is_in_use_stays(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with scratch_folder() as in_use:
        assert subprocess.run([sys.executable, "-c", KILLED], timeout=60).returncode == -9
        assert len(list(tmp_path.glob("*/pack"))) == 1
        with scratch_folder() as another:
            assert set(tmp_path.iterdir()) == {in_use, another}
    assert list(tmp_path.iterdir()) == []

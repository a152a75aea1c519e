import json

from bvfs.mount import library
from bvfs.mount.setup import doctor
from tests.mounts import bvfs


def test_doctor_passes_where_mounts_work_and_names_what_is_missing():
    assert all(f["ok"] for f in json.loads(bvfs("doctor", "--json").stdout) if f["required"])
    lacking = bvfs("doctor", prefix=("env", "PATH=/nowhere"), check=False)
    assert lacking.returncode == 1
    assert "Install the package fuse3" in lacking.stdout


def test_doctor_names_a_compiled_part_that_does_not_load(monkeypatch, tmp_path):
    monkeypatch.setattr(library, "LIBRARY", str(tmp_path / "libchannel.so.1"))
    [found] = (each for each in doctor.examine() if each.check == "compiled")
    assert found.required and not found.ok and "Install bvfs again" in found.detail

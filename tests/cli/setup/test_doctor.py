import json

from tests.mounts import bvfs


def test_doctor_passes_where_mounts_work_and_names_what_is_missing():
    assert all(f["ok"] for f in json.loads(bvfs("doctor", "--json").stdout) if f["required"])
    lacking = bvfs("doctor", prefix=("env", "PATH=/nowhere"), check=False)
    assert lacking.returncode == 1
    assert "Install the package fuse3" in lacking.stdout

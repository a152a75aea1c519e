"""scripts/install.sh, with apt-get and its like replaced so that nothing is installed."""

import shutil
import subprocess
from pathlib import Path

import pytest

INSTALL = Path(__file__).parents[2] / "scripts" / "install.sh"
BASH = shutil.which("bash")
AS_USER = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
ONLY_GIT = "dpkg-query() { printf ' git=installed  acl=config-files '; return 1; }"
# The installer runs apt-get through env, and through sudo unless it is root.
NO_REAL_APT = 'sudo() { "$@"; }; env() { echo "$*"; }'


def bash(script, venv, prefix=()):
    # The text is passed, not the path, which another user may be unable to read.
    library = INSTALL.read_text().replace("${BASH_SOURCE[0]%/*}", "/usr")
    return subprocess.run(
        [*prefix, BASH, "-c", f"set -euo pipefail\n{library}\n{script}", "run"],
        env={"PATH": "/usr/bin:/bin", "BVFS_VENV": str(venv)},
        cwd="/",
        capture_output=True,
        text=True,
        timeout=60,
    )


def test_only_missing_packages_are_installed_and_stdout_stays_clean(tmp_path):
    done = bash(f"{ONLY_GIT}; {NO_REAL_APT}; need_packages git acl attr", tmp_path)
    assert (done.returncode, done.stdout) == (0, "")
    assert done.stderr.splitlines()[-1].endswith("install -y --no-install-recommends acl attr")


def test_nothing_is_said_when_nothing_is_missing(tmp_path):
    done = bash(f"{ONLY_GIT}; {NO_REAL_APT}; need_packages git", tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_a_user_without_sudo_is_told_what_root_must_run(tmp_path):
    is_root = bash("echo $EUID", tmp_path).stdout == "0\n"
    done = bash(f"{ONLY_GIT}; PATH=/none; need_packages git acl", tmp_path, AS_USER * is_root)
    assert done.returncode == 1
    assert "sudo" in done.stderr
    assert done.stderr.endswith("apt-get install acl\n")


def test_an_old_python_is_refused_by_its_version(tmp_path):
    old = "is_new_enough() { false; }; python3() { echo Python 3.10.12; }"
    done = bash(f"{old}; create_venv", tmp_path)
    assert done.returncode == 1
    assert "needs Python 3.11 or later, and found Python 3.10.12" in done.stderr


@pytest.mark.parametrize("name", ["notes", ".hidden"])
def test_a_folder_of_other_files_is_never_cleared_for_the_environment(tmp_path, name):
    (tmp_path / name).write_text("mine")
    done = bash("need_packages() { :; }; need_bvfs runtime", tmp_path)
    assert done.returncode == 1
    assert "BVFS_VENV" in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]

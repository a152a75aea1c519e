"""CPython's own tests of files, from Debian's libpython3.X-testsuite."""

from xml.etree import ElementTree

from tests.mounts import require, require_programs, run

PYTHON = "/usr/bin/python3"
SUITES = ["os", "shutil", "posix", "mmap", "tempfile", "pathlib", "glob", "fileio"]


def outcomes(place, report):
    """Map each test case to the text of its failures, or to None if it was skipped."""
    place.mkdir()
    place.chmod(0o1777)
    command = [PYTHON, "-m", "test", "--tempdir", place, "--junit-xml", report]
    command += [f"test_{suite}" for suite in SUITES]
    env = {"TMPDIR": place, "PYTHONPATH": None}
    result = run(*command, env=env, cwd=report.parent, check=False, timeout=200)
    assert report.exists(), result.stdout + result.stderr
    cases = {}
    for case in ElementTree.parse(report).iter("testcase"):
        failures = "".join(
            ElementTree.tostring(part, "unicode")
            for part in case
            if part.tag in ("failure", "error")
        )
        skipped = case.find("skipped") is not None
        cases[case.get("name")] = failures or (None if skipped else "")
    return cases


def test_cpythons_file_tests_fail_nowhere_that_they_pass_on_the_local_disk(unmounted, folder, root):
    require_programs(PYTHON)
    installed = run(PYTHON, "-c", "import test.test_os", cwd=folder, check=False).returncode == 0
    require(installed, f"the test suite of {PYTHON}")
    mount = unmounted.mount("--allow-other")
    local = outcomes(folder / "local", folder / "local.xml")
    mounted = outcomes(mount.path / "t", folder / "mounted.xml")
    passing = [name for name, failures in local.items() if failures == ""]
    assert len(passing) > 800, "most of the suite did not run"
    skipped = [name for name in passing if mounted.get(name, "") is None]
    assert not skipped, "the mount lacks a feature that these tests ask for"
    broken = {name: text for name in passing if (text := mounted.get(name, "did not run"))}
    assert not broken, "\n".join(f"{name}: {text}" for name, text in broken.items())

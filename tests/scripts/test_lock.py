import re
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SERVER = PROJECT["optional-dependencies"]["server"]
EXTRAS = [line for extra in PROJECT["optional-dependencies"].values() for line in extra]


def pins(part):
    """Fails on any line but a comment or a pin, so on an index or a path."""
    lines = (ROOT / "requirements" / f"{part}.txt").read_text().splitlines()
    pin = re.compile(r"([\w-]+)==([\w.]+)(?: ; .*)?")
    return {pin.fullmatch(line).groups() for line in lines if not line.startswith("#")}


@pytest.mark.parametrize(("part", "extras"), [("runtime", []), ("server", SERVER), ("dev", EXTRAS)])
def test_the_lock_pins_all_that_the_project_asks_for(part, extras):
    pinned = dict(pins(part))
    for wanted in map(Requirement, PROJECT["dependencies"] + extras):
        version = pinned.get(canonicalize_name(wanted.name))
        assert version and version in wanted.specifier, f"Run scripts/lock to pin {wanted}"


def test_tests_run_on_the_versions_that_users_get():
    assert pins("runtime") <= pins("server") <= pins("dev")

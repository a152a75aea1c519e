import signal
from contextlib import closing

import pytest

from tests.catalogs import Tree
from tests.commands import Plain
from tests.mounts import Mount, bvfs_here, open_folder, require_root
from tests.vaults import driving

pytest_plugins = [
    "tests.services",
    "tests.proxy",
    "tests.backups",
    "tests.servers",
    "tests.replicas",
]

XDG_FOLDERS = ("DATA_HOME", "CONFIG_HOME", "STATE_HOME", "CACHE_HOME", "RUNTIME_DIR")


def pytest_configure():
    """A script's `&` has a program ignore Ctrl-C, and the tests' commands would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def private_xdg_folders(tmp_path_factory):
    """Keep every test away from the vaults and settings of whoever runs it."""
    with pytest.MonkeyPatch.context() as patch:
        for name in XDG_FOLDERS:
            patch.setenv(f"XDG_{name}", str(tmp_path_factory.mktemp(name.lower())))
        yield


@pytest.fixture
def root():
    require_root()


@pytest.fixture
def folder():
    """An empty folder on the local disk that every user can reach."""
    with open_folder() as path:
        yield path


@pytest.fixture
def unmounted(folder):
    """A `Mount` that the test mounts itself, with flags of its own."""
    with Mount(folder / "mnt", folder / "vault") as mount:
        yield mount


@pytest.fixture
def mount(unmounted):
    """A new vault, mounted. Afterwards it must unmount, and pass `check --data`."""
    return unmounted.mount()


@pytest.fixture
def plain(folder):
    """Commands on a new vault that is not mounted. Afterwards it must pass `check --data`."""
    commands = Plain(folder / "vault")
    yield commands
    bvfs_here("check", "--vault", commands.vault, "--data")


@pytest.fixture
def tree(tmp_path):
    with closing(Tree(tmp_path)) as tree:
        yield tree


@pytest.fixture
async def vault(tmp_path):
    """A `Driver` of a new vault. Afterwards it must pass `check --data`."""
    async with driving(tmp_path / "vault") as driver:
        yield driver
        assert await driver.check() == []

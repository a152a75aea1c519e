import pytest

from tests.mount.programs.corners import CASES
from tests.mount.programs.trees import assert_survives_remount
from tests.mount.programs.twins import Twins
from tests.mount.users import Failed, workers
from tests.mounts import Mount, open_folder, require_root


@pytest.fixture(scope="module")
def shared_mount():
    require_root()
    with open_folder() as folder, Mount(folder / "mnt", folder / "vault") as mount:
        yield mount.mount("--allow-other")
        assert_survives_remount(mount)


@pytest.mark.parametrize("name", CASES)
def test_the_mount_does_as_a_local_folder(name, shared_mount, folder):
    with workers() as users:
        twins = Twins(folder, shared_mount, users)
        for step in CASES[name]():
            errno, step = (step[0], step[1:]) if isinstance(step[0], str) else (None, step)
            result = twins.call(*step)
            assert (result.errno if isinstance(result, Failed) else None) == errno, step
        twins.close_files()

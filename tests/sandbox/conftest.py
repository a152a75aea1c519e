import pytest

from tests.sandbox.boxes import home_folder, mount_in


@pytest.fixture
def project():
    """A mount that is one project, in a home folder of its own."""
    with home_folder() as home, mount_in(home) as mount:
        yield mount.mount()

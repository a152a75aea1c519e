import click
import pytest

from bvfs.cli.main import bvfs
from tests.commands import commands_under
from tests.mounts import bvfs_here


def test_no_command_takes_an_empty_path_for_the_current_folder():
    paths = [
        (words, parameter)
        for words, command in commands_under(bvfs)
        for parameter in command.params
        if isinstance(parameter.type, click.Path) and parameter.name != "words"
    ]
    assert len(paths) > 100
    for words, parameter in paths:
        with pytest.raises(click.BadParameter, match="empty"):
            parameter.type("")
            pytest.fail(f"{words} takes an empty {parameter.name}")


@pytest.mark.parametrize(
    "words",
    [("prune", "", "--keep", "1"), ("trash", "purge", ""), ("grep", "x", ""), ("config", "")],
)
def test_an_unset_variable_is_wrong_usage(plain, words):
    assert bvfs_here(*words, "--vault", plain.vault, check=False).returncode == 2


def test_an_empty_server_makes_no_vault_of_this_machine(unmounted):
    words = "mount", unmounted.path, "--vault", unmounted.vault, "--server", ""
    assert "not a server's address" in unmounted.bvfs(*words, check=False).stderr
    assert not unmounted.vault.exists()

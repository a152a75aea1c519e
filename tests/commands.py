"""Listing the commands, and running them on a vault that is not mounted."""

import json
from contextlib import contextmanager

import click

from bvfs.folder.create import create_vault
from bvfs.folder.layout import VaultFolder
from tests.mounts import bvfs


def commands_under(group, words=()):
    """Each click command, with the words that lead to it."""
    context = click.Context(group)
    for name in group.list_commands(context):
        yield (*words, name), (command := group.get_command(context, name))
        if isinstance(command, click.Group):
            yield from commands_under(command, (*words, name))


class Plain:
    """Calling it runs `bvfs COMMAND --vault VAULT ...`."""

    def __init__(self, vault):
        self.vault = vault
        create_vault(VaultFolder(vault))

    def __call__(self, command, *args, **options):
        return bvfs(command, "--vault", self.vault, *args, **options)

    def json(self, *args, **options):
        return json.loads(self(*args, "--json", **options).stdout)

    def refusal(self, *args, **options):
        """The message of a command that must fail, with no traceback."""
        done = self(*args, check=False, **options)
        assert done.returncode == 1 and "Traceback" not in done.stderr, done
        return done.stderr

    def paths(self):
        return [item["path"] for item in self.json("ls", "-R")]

    @contextmanager
    def damaged(self, text):
        """Meanwhile, the pack that holds this text has other bytes in its place."""
        packs = (path for path in (self.vault / "store/packs").rglob("*") if path.is_file())
        pack = next(path for path in packs if text in path.read_bytes())
        sound = pack.read_bytes()
        pack.write_bytes(sound.replace(text, text[::-1]))
        yield
        pack.write_bytes(sound)

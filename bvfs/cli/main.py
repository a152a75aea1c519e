"""The `bvfs` command. A subcommand's module is imported only when it is needed."""

import importlib
import os
import sys
from pathlib import Path

import click

from bvfs.cli.shared.options import examples
from bvfs.model import activities
from bvfs.model.errors import BvfsError, explained

# By folder: its heading in --help, and its commands. Each is in the module of its name.
GROUPS = {
    "everyday": (
        "Everyday",
        "mount umount status timeline show undo log diff restore snapshot trash",
    ),
    "files": ("Files, mounted or not", "ls cat put get cp mv rm watch"),
    "agents": ("Agents and forks", "exec fork forks merge mcp chat"),
    "search": ("Search and labels", "search grep find index tag meta link"),
    "team": (
        "Working as a team",
        "login user token space share devices audit lock unlock locks resolve",
    ),
    "storage": ("Backup and storage", "backup sync recover migrate passphrase pin unpin"),
    "upkeep": ("Space and repair", "stats prune gc check rebuild"),
    "setup": ("Setting up", "init vaults config doctor completion"),
}
_FOLDERS = {name: folder for folder, (_, names) in GROUPS.items() for name in names.split()}
_AS_FLAGS = ("cache-size=", "durability=")
_OURS = "BVFS_"
_READ = (_OURS, "AWS_", "AZURE_STORAGE_")


def _fstab_mount(vault: str, directory: str, options: str) -> list[str]:
    """For an fstab line of type fuse.bvfs, mount(8) runs `bvfs VAULT DIR -o OPTIONS`."""
    from bvfs.folder.layout import VaultFolder

    VaultFolder(Path(vault)).settings()  # Its disk may be absent at boot: never start an empty one.
    flags = (
        f"--{option}" if option.startswith(_AS_FLAGS) else f"-o{option}"
        for option in options.split(",")
        if option
    )
    return ["mount", "--vault", vault, *flags, "--", directory]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_FOLDERS)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        match args:
            case [vault, directory, "-o", options] if vault.startswith("/"):
                args = _fstab_mount(vault, directory, options)
        return super().parse_args(ctx, args)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _FOLDERS:
            return None
        module = importlib.import_module(f"bvfs.cli.{_FOLDERS[cmd_name]}.{cmd_name}")
        commands = (each for each in vars(module).values() if isinstance(each, click.Command))
        return next(command for command in commands if command.name == cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, names in GROUPS.values():
            with formatter.section(heading):
                formatter.write_dl(
                    [
                        (name.ljust(max(map(len, _FOLDERS))), command.get_short_help_str(200))
                        for name in names.split()
                        if (command := self.get_command(ctx, name))
                    ]
                )


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog=examples("bvfs mount ~/notes", "bvfs restore --help"),
)
@click.version_option(package_name="bvfs")
def bvfs() -> None:
    """A folder that forgets nothing and stores nothing twice.

    Start with `bvfs mount DIR`. A PATH is an ordinary path inside a mount; with --vault it is a
    path from that vault's root, and works mounted or not.
    """
    activities.program.set(f"bvfs {click.get_current_context().invoked_subcommand}")


def main() -> None:
    run(bvfs, "bvfs")


def run(command: click.Command, name: str) -> None:
    """Run a command. What users can put right is told in one line, with no traceback."""
    tidy_environment()
    try:
        try:
            command(prog_name=name)
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        os._exit(1)
    except (BvfsError, OSError) as error:
        click.echo(f"{name}: {explained(error)}", err=True)
        sys.stderr.flush()
        os._exit(1)


def tidy_environment() -> None:
    """For variables that came from a file which Windows saved, or which was typed in another case.

    A CR that stayed in a passphrase would lock its vault to whoever types it later.
    """
    for typed, value in list(os.environ.items()):
        name = typed.removeprefix("\ufeff")
        if name.upper().startswith(_OURS):
            name = name.upper()
        if name.startswith(_READ) and (name == typed or name not in os.environ):
            os.environ[name] = value.removesuffix("\r")

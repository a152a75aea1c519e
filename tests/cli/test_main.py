"""The groups of `--help`, the folders that match them, and the examples in each command's help."""

import re
import shlex
from contextlib import chdir

import click

from bvfs.cli.main import GROUPS, bvfs
from bvfs.model.units import DAY
from bvfs_server.cli.commands import bvfs_server
from tests.clocks import ago
from tests.commands import commands_under
from tests.mounts import REPOSITORY, bvfs_here

PROGRAMS = {"bvfs": bvfs, "bvfs-server": bvfs_server}
# They need a server, a bucket, an encrypted vault, or a process of their own.
ONLY_PARSED = {*GROUPS["team"][1].split(), "recover", "migrate", "passphrase"}
ONLY_PARSED |= {"mount", "umount", "watch", "exec", "mcp"}


def examples_of(command):
    return [line.strip() for line in (command.epilog or "").splitlines() if line.startswith("  ")]


def parse(line):
    """Raises as click does on wrong usage, and runs nothing."""
    program, *words = shlex.split(line)
    command = PROGRAMS[program]
    while words and isinstance(command, click.Group) and not words[0].startswith("-"):
        command = command.get_command(click.Context(command), words.pop(0))
        assert command, line
    if words != ["--help"]:
        command.make_context(program, words, **PROGRAMS[program].context_settings)


def test_help_lists_every_command_once_under_its_heading():
    shown = bvfs_here("--help").stdout.partition("Options:")[2]
    sections = re.findall(r"^(\w.*):\n((?:  .*\n)+)", shown, re.M)
    listed = [(head, " ".join(re.findall(r"^  (\w+)", rows, re.M))) for head, rows in sections]
    assert listed == list(GROUPS.values()) and listed[0][0] == "Everyday"


def test_a_groups_folder_has_one_module_for_each_of_its_commands():
    for folder, (_, names) in GROUPS.items():
        modules = {path.stem for path in (REPOSITORY / "bvfs/cli" / folder).glob("*.py")}
        assert modules == {"__init__", *names.split()}


def test_every_help_has_an_example_of_its_command_that_parses():
    for program, top in PROGRAMS.items():
        for words, command in [((), top), *commands_under(top)]:
            name, lines = " ".join([program, *words]), examples_of(command)
            assert any(f"{line} ".startswith(f"{name} ") for line in lines), name
            for line in lines:
                parse(line)


def test_the_examples_work_one_after_the_other(unmounted, folder):
    files = folder / "Documents"
    for name in "plan.md", "deleted.txt", "reports/budget.txt", "project/main.c":
        (files / name).parent.mkdir(parents=True, exist_ok=True)
        (files / name).write_text("TODO: the annual budget\n")
    with ago(3 * DAY):
        bvfs_here("init", unmounted.vault)
        bvfs_here("put", f"{files}/.", "/", "--vault", unmounted.vault)
    mount = unmounted.mount()
    (mount.path / "plan.md").write_text("Done\n")
    (mount.path / "deleted.txt").unlink()
    bvfs_here("init", folder / "my-vault")
    homes = {"~/notes": mount.path, "~/vault": folder / "my-vault", "~": folder}
    homes["3f9a"] = bvfs_here("timeline", mount.path, "-n", 1).stdout[:8]
    lines = [
        line
        for words, command in commands_under(bvfs)
        for line in examples_of(command)
        if words[0] not in ONLY_PARSED and "://" not in line
    ]
    with chdir(mount.path):
        for line in dict.fromkeys(lines):
            line = re.sub("|".join(homes), lambda match: str(homes[match[0]]), line)
            bvfs_here(*shlex.split(line)[1:])
    assert (mount.path / "plan.md").read_text() == "TODO: the annual budget\n"
    assert (folder / "restored/plan.md").exists()

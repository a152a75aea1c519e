"""`doctor` and `completion`, which concern the machine and no vault."""

import errno

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

from bvfs.cli.options import json_option
from bvfs.cli.output import print_json
from bvfs.model.errors import BvfsError
from bvfs.mount.setup.doctor import examine

_SHELLS = {"bash": BashComplete, "zsh": ZshComplete, "fish": FishComplete}


@click.command()
@json_option
def doctor(as_json: bool) -> None:
    """Say what this machine lacks for mounting, and how to get it."""
    findings = examine()
    if as_json:
        print_json([finding._asdict() for finding in findings])
    else:
        for finding in findings:
            verdict = "ok" if finding.ok else "missing" if finding.required else "note"
            click.echo(f"{verdict:<8} {finding.check:<12} {finding.detail}")
    if any(finding.required and not finding.ok for finding in findings):
        next_step = "Until it can, `put`, `get` and the other commands work with --vault"
        raise BvfsError(errno.ENODEV, "This machine cannot mount a vault", next_step)


@click.command()
@click.argument("shell", type=click.Choice(list(_SHELLS)))
@json_option
@click.pass_context
def completion(context: click.Context, shell: str, as_json: bool) -> None:
    """Print the script that completes bvfs commands in a shell.

    For bash, put this in ~/.bashrc: eval "$(bvfs completion bash)"
    """
    script = _SHELLS[shell](context.find_root().command, {}, "bvfs", "_BVFS_COMPLETE").source()
    if as_json:
        print_json({"script": script})
    else:
        click.echo(script)

"""`bvfs completion`."""

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import print_result

_SHELLS = {"bash": BashComplete, "zsh": ZshComplete, "fish": FishComplete}


@click.command(epilog=examples("bvfs completion bash"))
@click.argument("shell", type=click.Choice(list(_SHELLS)))
@json_option
@click.pass_context
def completion(context: click.Context, shell: str, as_json: bool) -> None:
    """Print the script that completes bvfs commands in a shell.

    For bash, put this in ~/.bashrc: eval "$(bvfs completion bash)"
    """
    script = _SHELLS[shell](context.find_root().command, {}, "bvfs", "_BVFS_COMPLETE").source()
    print_result(as_json, {"script": script}, script)

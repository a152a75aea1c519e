"""`bvfs doctor`."""

import errno

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import print_json
from bvfs.model.errors import BvfsError
from bvfs.mount.setup.doctor import examine, finding
from bvfs.sandbox import bubblewrap


@click.command(epilog=examples("bvfs doctor"))
@json_option
def doctor(as_json: bool) -> None:
    """Say what this machine lacks for mounting, and how to get it."""
    findings = [*examine(), finding("sandbox", _sandbox, required=False)]
    if as_json:
        print_json([each._asdict() for each in findings])
    else:
        for each in findings:
            verdict = "ok" if each.ok else "missing" if each.required else "note"
            click.echo(f"{verdict:<8} {each.check:<12} {each.detail}")
    if any(each.required and not each.ok for each in findings):
        next_step = "Until it can, `put`, `get` and the other commands work with --vault"
        raise BvfsError(errno.ENODEV, "This machine cannot mount a vault", next_step)


def _sandbox() -> str:
    bubblewrap.require_usable()
    return "`bvfs exec --sandbox` can run"

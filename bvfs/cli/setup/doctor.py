"""`bvfs doctor`."""

import errno

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import print_json
from bvfs.model.errors import BvfsError
from bvfs.mount.setup.doctor import examine


@click.command(epilog=examples("bvfs doctor"))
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

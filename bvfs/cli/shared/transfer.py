"""What `put` and `get` share."""

import errno

import click

from bvfs.cli.shared.output import counted, print_json, remark
from bvfs.commands.copy_report import Report
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.model.units import format_size

STREAM = "-"


def print_report(report: Report, dry_run: bool, as_json: bool) -> None:
    amount = f"{counted(report.files, 'file')} ({format_size(report.size)})"
    if as_json:
        failures = [failure._asdict() for failure in report.failures]
        totals = {"files": report.files, "bytes": report.size, "overwritten": report.overwritten}
        print_json({**totals, "failed": failures, "dry_run": dry_run})
    elif dry_run:
        for path in report.overwritten:
            click.echo(f"Would overwrite {shown(path)}")
        click.echo(f"Would copy {amount}")
    for failure in report.failures:
        remark(f"bvfs: {failure.cause}")
    if report.failures:
        cause = f"{counted(len(report.failures), 'path')} could not be copied"
        raise BvfsError(errno.EIO, cause if dry_run else f"Copied {amount}, but {cause}")

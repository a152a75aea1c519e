"""`bvfs backup`."""

import os
import re
import sys
from pathlib import Path

import click

from bvfs.cli.shared.options import LOCAL_PATH, PATH, examples, keep_options, vault_json_options
from bvfs.cli.shared.output import counted, print_result, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.commands.backup.memory import SourceMemory
from bvfs.commands.backup.night import NightReport, copy_night, require_synced
from bvfs.commands.backup.series import Series
from bvfs.commands.backup.source import BackupSource
from bvfs.control.places import VaultPath, locate, real_path
from bvfs.control.session import open_session
from bvfs.model import heap
from bvfs.model.text import is_printable, shown
from bvfs.model.units import format_size
from bvfs.namespace import paths
from bvfs.namespace.rules.snapshots import KeepRules
from bvfs.protocol.replica_state import refuse_guest

_SOME_UNREAD = 3
_NAMED = 10


@click.command(epilog=examples("bvfs backup /home /home --vault ~/vault --keep-daily 7"))
@click.argument("source", type=PATH)
@click.argument("target", metavar="PATH", type=PATH)
@click.option(
    "--name",
    "prefix",
    default="backup",
    metavar="PREFIX",
    show_default=True,
    help="What the snapshots' names begin with.",
)
@click.option(
    "--exclude", multiple=True, metavar="PATTERN", help="In gitignore syntax, from SOURCE."
)
@click.option(
    "--exclude-from", multiple=True, type=LOCAL_PATH, metavar="FILE", help="One pattern a line."
)
@click.option("-x", "--one-file-system", is_flag=True, help="Leave out what is mounted in SOURCE.")
@keep_options
@click.option(
    "--timeout",
    type=click.FloatRange(min=0, min_open=True, max=10**9),
    default=900,
    metavar="SECONDS",
    show_default=True,
    help="Give up once the store has taken nothing for this long.",
)
@click.option("--print-unit", is_flag=True, help="Only print a systemd timer that runs it nightly.")
@click.option("--write-units", type=LOCAL_PATH, metavar="DIR", help="Only write those units there.")
@vault_json_options
def backup(
    source: str,
    target: str,
    prefix: str,
    exclude: tuple[str, ...],
    exclude_from: tuple[Path, ...],
    one_file_system: bool,
    timeout: float,
    print_unit: bool,
    write_units: Path | None,
    vault: Path | None,
    as_json: bool,
    **keep: int,
) -> None:
    """Make PATH equal to the folder SOURCE, take a snapshot, and thin the older ones.

    It exits 0 once the store has it all, and 3 if some files could not be read. Those keep their
    earlier copy, and nothing is thinned. With no --keep rule, every snapshot stays.
    """
    place, rules = locate(target, vault, follow=True), KeepRules(**keep)
    if print_unit or write_units:
        flags = [f"--name={prefix}", f"--timeout={timeout:g}"]
        flags += [f"--exclude={each}" for each in exclude]
        flags += [f"--exclude-from={each.absolute()}" for each in exclude_from]
        flags += ["--one-file-system"] * one_file_system
        flags += [f"--keep-{rule}={count}" for rule, count in keep.items() if count]
        return _units(source, place, prefix, flags, write_units)
    heap.tune()
    patterns = [line for file in exclude_from for line in _lines(file.read_bytes())]
    patterns += [os.fsencode(each).decode(errors="replace") for each in exclude]
    with open_session(place.folder, past=any(rules)) as session:
        refuse_guest(session.rows, "take snapshots, and a backup needs one")
        top = paths.canonical(session.rows, place.path, follow=True)
        series, memory = Series(prefix, top), SourceMemory(session.folder, top)
        with memory.held():
            local = BackupSource(session.folder, real_path(source), patterns, one_file_system)
            with progress_bar("Backing up") as progress:
                report = copy_night(session, local, top, memory, progress)
            _tell_of(report)
            _now("Waiting for the store")
            made = series.add(session, timeout)
            require_synced(session, top)
            thinned = []
            if any(rules) and not report.failures:
                _now("Thinning")
                thinned = series.thin(session, rules, timeout)
        # A vault for backups is seldom mounted, and `status` needs a mount.
        for warning in session.holder().status()["warnings"]:
            remark(warning if is_printable(warning) else shown(warning))
    added_bytes = report.added_bytes
    counts = {"added": len(report.added), "modified": len(report.modified)}
    counts["deleted"] = report.deleted
    fields = {"snapshot": made.name, "files": report.files, **counts, "added_bytes": added_bytes}
    changes = ", ".join(f"{count:,} {what}" for what, count in counts.items())
    print_result(
        as_json,
        {
            **fields,
            "failed": [failure._asdict() for failure in report.failures],
            "thinned": [each.name for each in thinned],
        },
        f"Backed up {counted(report.files, 'file')} ({format_size(report.size)}): {changes}",
        f"Stored {format_size(added_bytes)} of new data, as the snapshot {shown(made.name)}",
        *[f"Thinned {counted(len(thinned), 'older snapshot')}"] * bool(thinned),
    )
    if report.failures:
        failed = counted(len(report.failures), "path")
        remark(f"bvfs: {failed} could not be read. Earlier copies stay, and nothing was thinned.")
        sys.exit(_SOME_UNREAD)


def _lines(data: bytes) -> list[str]:
    return re.split(r"\r?\n", data.decode("utf-8-sig", errors="replace"))


def _now(doing: str) -> None:
    if sys.stderr.isatty():
        remark(f"{doing}...")


def _tell_of(report: NightReport) -> None:
    for failure in report.failures:
        remark(f"bvfs: {failure.cause}")
    for path in sorted(report.changing)[:_NAMED]:
        remark(f"{shown(path)} kept changing while it was read, so its copy may be torn")
    if (more := len(report.changing) - _NAMED) > 0:
        remark(f"So did {more:,} more")


def _units(source: str, place: VaultPath, prefix: str, flags: list[str], into: Path | None) -> None:
    """They name the vault by its folder, so they need no mount."""
    from bvfs.mount.setup.launch import backup_units

    label = Series(prefix, place.path).label
    vault, local = os.fsencode(place.folder.path), os.fsencode(Path(source).absolute())
    name = "bvfs-" + re.sub(r"[^\w-]", "_", label, flags=re.ASCII)[:200]
    units = backup_units(name, vault, ["backup", local, place.path, "--vault", vault, *flags])
    for file, text in units.items():
        if into:
            (into / file).write_text(text)
        else:
            click.echo(f"# {file}\n{text}")
    if into:
        click.echo(f"Wrote {', '.join(units)}")

"""`bvfs exec`: running a command, and telling what it changed."""

import errno
import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import click

from bvfs.cli.shared.moments import mention_dead_folder, undo_command
from bvfs.cli.shared.options import GivenPath, all_option, examples, json_option
from bvfs.cli.shared.output import counted, mention_left_out, print_json, remark
from bvfs.commands.diff import differences_between, fields_of, line_of
from bvfs.commands.log import lasting
from bvfs.commands.restore import roll_back
from bvfs.control.places import VaultPath, locate
from bvfs.control.session import open_session
from bvfs.model.errors import BvfsError, Refused, explained
from bvfs.model.text import as_text, shown
from bvfs.namespace.history import moments

_LISTED = 40
_NOT_FOUND, _NOT_RUN, _SIGNALLED = 127, 126, 128  # As in a shell.


@click.command(
    "exec",
    context_settings={"allow_interspersed_args": False},
    epilog=examples("bvfs exec --rollback-on-failure -- make"),
)
@click.option("--rollback-on-failure", is_flag=True, help="Undo its changes unless it exits 0.")
@click.option(
    "--report",
    type=GivenPath(dir_okay=False, readable=False, writable=True, path_type=Path),
    metavar="FILE",
    help="Write the report here, as JSON.",
)
@all_option
@json_option
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
def execute(
    rollback_on_failure: bool,
    report: Path | None,
    everything: bool,
    as_json: bool,
    command: tuple[str, ...],
) -> None:
    """Run a command here, then tell what changed under this folder and how to undo it."""
    place = locate(None, None)
    if report and not (report := report.absolute()).parent.is_dir():
        raise Refused(errno.ENOENT, str(report.parent), "Give --report a folder that exists")
    with open_session(place.folder) as session:
        start = lasting(session.rows, session.settle(open_files=True))
    exit_code = _run(command)
    outcome = {
        "from": start,
        "to": None,
        "exit_code": exit_code,
        "changes": None,
        "left_out": None,
        "rolled_back": False,
    }
    try:
        _review(place, outcome, everything, rolling_back=rollback_on_failure and exit_code != 0)
    except (BvfsError, OSError) as error:  # The command has run, so its caller is owed a report.
        outcome["error"] = str(explained(error))
        undone = "not rolled back" if rollback_on_failure and exit_code else "not reported"
        remark(f"bvfs: The changes since {start} are {undone}. {outcome['error']}")
    if as_json:
        print_json(outcome)
    if report:
        report.parent.mkdir(parents=True, exist_ok=True)  # The command may have removed it.
        report.write_text(json.dumps(outcome, default=as_text) + "\n")
    sys.exit(exit_code or int("error" in outcome))


def _review(
    place: VaultPath, outcome: dict[str, Any], everything: bool, *, rolling_back: bool
) -> None:
    """Tell what changed. `outcome` gets each fact as soon as it is known."""
    with open_session(place.folder) as session:
        after = session.settle(open_files=True)
        before = moments.resolve(session.rows, outcome["from"], time.time_ns()).seq
        start, end = lasting(session.rows, before), lasting(session.rows, after)
        outcome["from"], outcome["to"] = start, end
        changes, left_out = differences_between(session, place.path, before, after, everything)
        outcome["changes"] = [fields_of(change) for change in changes]
        outcome["left_out"] = left_out
        undo = undo_command(session.rows, place, place.path, after if rolling_back else before)
        remark(f"bvfs: {counted(len(changes), 'file')} changed")
        for change in changes[:_LISTED]:
            remark(f"  {line_of(change)}")
        listing = f"bvfs diff --summary --from {start} --to {end}"
        if len(changes) > _LISTED:
            remark(f"  ... see them all with `{listing}`")
        mention_left_out(left_out, f"Run `{listing} --all` to see")
        if rolling_back:
            for path in roll_back(session, place.path, before, everything):
                remark(f"Left {shown(path)} as it is: it is still open for writing")
            outcome["rolled_back"] = True
            remark(f"Rolled back to {start}, since the command failed. To undo that: {undo}")
            mention_dead_folder()
        elif changes:
            remark(f"To undo: {undo}")


def _run(command: tuple[str, ...]) -> int:
    """Outlive the command, whatever ends it. The terminal signals it by itself."""
    for number in (signal.SIGINT, signal.SIGQUIT):
        signal.signal(number, lambda *_: None)  # It would inherit SIG_IGN.
    try:
        child = subprocess.Popen(command, close_fds=False)
    except OSError as error:
        remark(f"bvfs: {explained(error)}")
        return _NOT_FOUND if error.errno == errno.ENOENT else _NOT_RUN
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: child.send_signal(received))
    code = child.wait()
    return code if code >= 0 else _SIGNALLED - code

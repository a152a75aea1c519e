"""`bvfs exec`: running a command, and telling what it changed."""

import errno
import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import click

from bvfs.cli.shared.options import PATH, GivenPath, all_option, examples, json_option
from bvfs.cli.shared.output import print_json, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.cli.shared.run_report import review
from bvfs.commands import runs
from bvfs.commands.log import lasting
from bvfs.commands.timeline import short
from bvfs.control import processes
from bvfs.control.places import locate
from bvfs.control.session import Session, open_session
from bvfs.folder import holds
from bvfs.model.activities import NAME_CHARACTERS, Activity, spelled
from bvfs.model.errors import BvfsError, Refused, explained
from bvfs.model.text import as_text, for_shell
from bvfs.sandbox.sandbox import Sandbox

_NOT_FOUND, _NOT_RUN, _SIGNALLED = 127, 126, 128  # As in a shell.


@click.command(
    "exec",
    context_settings={"allow_interspersed_args": False},
    epilog=examples(
        "bvfs exec --rollback-on-failure -- make", "bvfs exec --sandbox --name fix -- make test"
    ),
)
@click.option("--name", metavar="NAME", help="What the timeline calls this run, and its fork.")
@click.option("--sandbox", is_flag=True, help="Run it in a fork, and let it change nothing else.")
@click.option(
    "--allow",
    multiple=True,
    type=PATH,
    metavar="PATH",
    help="Let the sandbox write here too. It can be repeated.",
)
@click.option("--no-network", is_flag=True, help="Give the sandbox no network.")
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
    name: str | None,
    sandbox: bool,
    allow: tuple[str, ...],
    no_network: bool,
    rollback_on_failure: bool,
    report: Path | None,
    everything: bool,
    as_json: bool,
    command: tuple[str, ...],
) -> None:
    """Run a command here, then tell what it changed under this folder and how to undo it."""
    if (allow or no_network) and not sandbox:
        raise click.UsageError("--allow and --no-network work only with --sandbox.")
    place = locate(None, None)
    if report and not (report := report.absolute()).parent.is_dir():
        raise Refused(errno.ENOENT, str(report.parent), "Give --report a folder that exists")
    box = None
    if sandbox:
        with progress_bar("Forking", " changes") as progress:
            box = Sandbox(place, name, allow, progress, network=not no_network)
        place = box.place
    with ExitStack() as held:
        with open_session(place.folder) as session:
            by = session.enclose(_program_of(command), name)
            start = _hold_start(session, by, held)
        exit_code = box.run(command) if box else _run(command)
        outcome: dict[str, Any] = {
            "activity": spelled(by.id),
            "from": start,
            "to": None,
            "exit_code": exit_code,
            "changes": None,
            "left_out": None,
            "others": None,
            "rolled_back": False,
            "left": [],
            "undo": None,
            "fork": box and box.fork,
        }
        rolling_back = rollback_on_failure and exit_code != 0
        try:
            review(place, by, outcome, everything, rolling_back=rolling_back)
        except (BvfsError, OSError) as error:  # The command has run, so a report is owed.
            # The error's own next step may be to run the command again, which has already run.
            undo = f"Once that is mended, `bvfs undo {short(by.id)}` takes back the run"
            outcome["error"] = f"{explained(error).cause}. {undo}."
            undone = "not rolled back" if rolling_back else "not reported"
            remark(f"bvfs: The changes since {start} are {undone}. {outcome['error']}")
    is_idle = outcome["rolled_back"] or (outcome["changes"] == [] and not outcome["left_out"])
    if box and is_idle and name is None:  # A named fork may hold an earlier run's work.
        remark(f"The fork holds no work. To remove it: bvfs rm {for_shell(box.fork)}")
    elif box:
        remark(f"The work is in a fork. To take it: bvfs merge {for_shell(box.fork)}")
    if as_json:
        print_json(outcome)
    if report:
        report.parent.mkdir(parents=True, exist_ok=True)  # The command may have removed it.
        report.write_text(json.dumps(outcome, default=as_text) + "\n")
    sys.exit(exit_code or int("error" in outcome))


def _program_of(command: tuple[str, ...]) -> str:
    return os.fsencode(os.path.basename(command[0])).decode(errors="replace")[:NAME_CHARACTERS]


def _hold_start(session: Session, by: Activity, held: ExitStack) -> str:
    """Keep the present from being pruned until `held` closes. Returns it as a WHEN."""
    folder = session.folder

    def let_go(name: str) -> None:
        # If this fails, the snapshot counts as abandoned, and goes later.
        with suppress(BvfsError, OSError), open_session(folder) as later:
            runs.let_go(later, name)

    runs.let_go_of_abandoned(session)
    seq = session.settle(open_files=True)
    try:
        name = held.enter_context(holds.claiming(folder, by.id))
        held.callback(let_go, name)
        seq = runs.hold(session, name) or seq  # The moment before it may be forgotten.
    except (BvfsError, OSError) as error:  # On a full disk, the command may be what makes room.
        remark(
            f"bvfs: The command's starting point is not held against pruning. {explained(error)}"
        )
    return lasting(session.rows, seq)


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
    processes.wait_for(child.pid)
    code = child.wait()
    return code if code >= 0 else _SIGNALLED - code

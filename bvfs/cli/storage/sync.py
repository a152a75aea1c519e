"""`bvfs sync`. Scripts run it often, so it imports little."""

import time
from contextlib import ExitStack
from pathlib import Path

import click

from bvfs.cli.shared.options import examples, optional_path, timeout_option, vault_json_options
from bvfs.cli.shared.output import print_json
from bvfs.control.client import connect
from bvfs.control.liveness import giving_up_after
from bvfs.control.places import locate_vault
from bvfs.model.units import format_size

_COUNTS = "unsynced_files", "unsynced_bytes"


@click.command(epilog=examples("bvfs sync ~/notes --timeout 60"))
@optional_path
@timeout_option
@click.option("--checkpoint", is_flag=True, help="Write the catalog's backup afresh.")
@click.option("--past", is_flag=True, help="Also wait until a new replica has all its past.")
@vault_json_options
def sync(
    path: str | None,
    timeout: float | None,
    checkpoint: bool,
    past: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Return once all earlier work is durable in the store or the server."""
    click.get_current_context().with_resource(giving_up_after(timeout))
    folder = locate_vault(path, vault).folder
    with ExitStack() as stack:
        if client := connect(folder):
            stack.callback(client.close)
        else:
            from bvfs.control.session import open_session

            client = stack.enter_context(open_session(folder, past=False)).holder()
        if checkpoint:
            client.want_checkpoint()
        began = time.monotonic()
        seq = client.sync(timeout)
        if past:
            client.wait_for_rows(True, timeout and max(began + timeout - time.monotonic(), 0))
        state = client.status()
        if state["warnings"] and (dropped := client.take_dropped_work()):
            click.echo(f"Warning: {dropped}.", err=True)
    unsynced: dict[str, int] = {name: state[name] for name in _COUNTS if name in state}
    if as_json:
        print_json({"seq": seq, **unsynced})
    elif files := unsynced.get("unsynced_files"):
        size = format_size(state["unsynced_bytes"])
        click.echo(
            f"Unsynced: {size}, {files} files, only on this device. See `bvfs status --list`.",
            err=True,
        )

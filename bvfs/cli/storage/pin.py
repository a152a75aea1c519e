"""`bvfs pin`."""

from pathlib import Path

import click

from bvfs.cli.shared.labelling import reaching
from bvfs.cli.shared.options import examples, path_argument, vault_json_options
from bvfs.cli.shared.output import print_result, remark
from bvfs.model.text import shown
from bvfs.namespace import paths


@click.command(epilog=examples("bvfs pin reports"))
@path_argument
@vault_json_options
def pin(path: str, vault: Path | None, as_json: bool) -> None:
    """Fetch a file or a tree, and keep its content on this machine from now on."""
    change_pins(path, vault, as_json, pinning=True)


def change_pins(typed: str, vault: Path | None, as_json: bool, *, pinning: bool) -> None:
    with reaching(typed, vault, past=False) as (session, place, _, path):
        if pinning:
            paths.require(session.rows, path)
        change = session.holder().pin if pinning else session.holder().unpin
        pins = [place.outside(each) for each in change(path)]
        if session.settings.store is None:
            remark("This vault keeps all its content on this machine anyway")
    print_result(as_json, {"pins": pins}, *(f"Pinned: {shown(each)}" for each in pins))

"""What `pin` and `unpin` share."""

from pathlib import Path

import click

from bvfs.cli.shared.output import print_json, remark
from bvfs.control.places import locate
from bvfs.control.session import open_session
from bvfs.model.text import shown
from bvfs.namespace import paths


def change_pins(typed: str, vault: Path | None, as_json: bool, *, pinning: bool) -> None:
    place = locate(typed, vault, follow=True)
    with open_session(place.folder) as session:
        session.settle()
        path = paths.canonical(session.rows, place.path, follow=True)
        if pinning:
            paths.require(session.rows, path)
        change = session.holder().pin if pinning else session.holder().unpin
        pins = [place.outside(each) for each in change(path)]
        if session.settings.store is None:
            remark("This vault keeps all its content on this machine anyway")
    if as_json:
        print_json({"pins": pins})
    else:
        for each in pins:
            click.echo(f"Pinned: {shown(each)}")

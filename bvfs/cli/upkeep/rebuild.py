"""`bvfs rebuild`."""

from pathlib import Path

import click

from bvfs.cli.shared.options import examples, json_option, required_vault
from bvfs.cli.shared.output import counted, print_json
from bvfs.cli.shared.progress import progress_bar
from bvfs.folder import recover
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import Damaged


@click.command(epilog=examples("bvfs rebuild --vault ~/vault"))
@required_vault
@json_option
def rebuild(vault: Path, as_json: bool) -> None:
    """Find where an unmounted vault's chunks lie, from the packs' own indexes."""
    folder = VaultFolder(vault)
    with progress_bar("Reading indexes", " packs") as progress:
        done = recover.rebuild(folder, progress)
    if as_json:
        print_json(done._asdict())
    else:
        corrected = counted(done.corrected, "chunk")
        click.echo(f"Read {counted(done.packs, 'pack')}, and corrected the place of {corrected}")
    if done.damage:
        raise Damaged(". ".join(done.damage))

"""`bvfs rebuild`."""

from pathlib import Path

import click

from bvfs.cli.shared.options import examples, json_option, required_vault
from bvfs.cli.shared.output import counted, print_result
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
    packs, corrected = counted(done.packs, "pack"), counted(done.corrected, "chunk")
    print_result(as_json, done._asdict(), f"Read {packs}, and corrected the place of {corrected}")
    if done.damage:
        raise Damaged(". ".join(done.damage))

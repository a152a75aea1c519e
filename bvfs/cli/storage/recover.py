"""`bvfs recover`."""

from pathlib import Path

import click

from bvfs.cli.shared.options import examples, json_option, required_vault
from bvfs.cli.shared.output import print_json, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.client.addresses import is_server
from bvfs.control import known_vaults
from bvfs.folder.create import reserve
from bvfs.folder.layout import VaultFolder
from bvfs.folder.recover import recover as recover_vault
from bvfs.model.text import shown
from bvfs.model.units import format_time
from bvfs.stores.urls import normal_url


@click.command(epilog=examples("bvfs recover --store s3://my-bucket/photos --vault ~/recovered"))
@click.option(
    "--store", metavar="URL", help="The store that holds the vault. A vault knows its own."
)
@required_vault
@click.option("--take-over", is_flag=True, help="Become its writer. The original turns read-only.")
@click.option("--despite-damage", is_flag=True, help="Take over even if later work is then lost.")
@json_option
def recover(
    store: str | None, vault: Path, take_over: bool, despite_damage: bool, as_json: bool
) -> None:
    """Rebuild a vault from its store alone, fetching only the catalog.

    It is read-only, and safe beside the original, unless it takes over. Run this again on the same
    folder to bring it up to date, or to take over later. A vault whose catalog is lost or damaged
    is recovered in its own folder.
    """
    if not (folder := VaultFolder(vault)).is_vault() and store is None:
        raise click.UsageError(f"Give --store, since {folder} is not a vault.")
    reserve(folder)
    url = store or folder.settings().store or folder.store.as_uri()
    with progress_bar("Fetching the catalog", " segments") as progress:
        if store is None and is_server(url):
            from bvfs.replica.create import rejoin

            found, take_over = rejoin(folder, progress), True  # Every replica may write.
        else:
            found = recover_vault(
                folder,
                normal_url(url),
                take_over=take_over,
                despite_damage=despite_damage,
                progress=progress,
            )
    known_vaults.note(known_vaults.Use(folder.path))
    if found.replaced:
        remark(
            "If any work was never sent, it is missing. What is left of it, and the old catalog, "
            f"are in {shown(found.replaced)}. Delete that folder once you have looked your files "
            "over."
        )
    for cause in found.damage:
        remark(f"{cause}. Later work may be lost: this is the latest whole moment.")
    for cause in found.bypassed:
        remark(f"{cause}. Its spare made up for it.")
    if found.moved_to:
        remark(f"This vault was moved to {shown(found.moved_to)}, where it may have later work.")
    if as_json:
        fields = found._asdict() | {"time": format_time(found.time, exact=True)}
        return print_json({"vault": str(folder.path), "read_only": not take_over, **fields})
    click.echo(f"Recovered {folder} as of @{found.seq}, {format_time(found.time)}")
    if not take_over:
        remark("It is read-only. To write to it, run this again with --take-over.")

"""`recover`, `migrate` and `rebuild`."""

from pathlib import Path

import click

from bvfs.cli.options import LOCAL_PATH, json_option
from bvfs.cli.output import counted, print_json, remark
from bvfs.cli.progress import progress_bar
from bvfs.client.tokens import is_server, server_url
from bvfs.control.session import open_session
from bvfs.folder import migrate as migration
from bvfs.folder import recover as recovery
from bvfs.folder.create import reserve
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import Damaged
from bvfs.model.text import shown
from bvfs.model.units import format_time
from bvfs.stores.urls import normal_url

_vault_option = click.option(
    "--vault", required=True, type=LOCAL_PATH, metavar="VAULT", help="The vault's folder."
)


@click.command()
@click.option(
    "--store", metavar="URL", help="The store that holds the vault. A vault knows its own."
)
@_vault_option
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
            found = recovery.recover(
                folder,
                normal_url(url),
                take_over=take_over,
                despite_damage=despite_damage,
                progress=progress,
            )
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


@click.command()
@_vault_option
@click.option("--to", required=True, metavar="URL", help="A store, a server, or `embedded`.")
@click.option("--despite-damage", is_flag=True, help="Move even if packs are damaged or missing.")
@json_option
def migrate(vault: Path, to: str, despite_damage: bool, as_json: bool) -> None:
    """Move an unmounted vault, with its past, to another store or to a new tenant of a server.

    Every pack is verified. If it is cut short, run it again. The old store is not emptied.
    """
    folder = VaultFolder(vault)
    old = folder.settings().store or folder.store.as_uri()
    normal = server_url if is_server(to) else normal_url
    url = folder.store.as_uri() if to == "embedded" else normal(to)
    if is_server(url) or is_server(old):
        from bvfs.replica import migrate as moving

        _sync(folder)
        with progress_bar("Copying chunks") as progress:
            (moving.to_server if is_server(url) else moving.from_server)(folder, url, progress)
    else:
        with progress_bar("Copying packs") as progress:
            migration.migrate(folder, url, despite_damage=despite_damage, progress=progress)
    _sync(folder)
    if as_json:
        return print_json({"vault": str(folder.path), "from": old, "store": url})
    click.echo(f"The vault {folder} is in {shown(url)}")
    if old != url:
        remark(f"It no longer needs {shown(old)}")


@click.command()
@_vault_option
@json_option
def rebuild(vault: Path, as_json: bool) -> None:
    """Find where an unmounted vault's chunks lie, from the packs' own indexes."""
    folder = VaultFolder(vault)
    with progress_bar("Reading indexes", " packs") as progress:
        done = recovery.rebuild(folder, progress)
    if as_json:
        print_json(done._asdict())
    else:
        corrected = counted(done.corrected, "chunk")
        click.echo(f"Read {counted(done.packs, 'pack')}, and corrected the place of {corrected}")
    if done.damage:
        raise Damaged(". ".join(done.damage))


def _sync(folder: VaultFolder) -> None:
    with open_session(folder) as session:
        session.call("sync", None)

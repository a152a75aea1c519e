"""`bvfs migrate`."""

from pathlib import Path

import click

from bvfs.cli.shared.options import examples, json_option, required_vault
from bvfs.cli.shared.output import print_json, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.client.addresses import is_server, server_url
from bvfs.control.session import open_session
from bvfs.folder.layout import VaultFolder
from bvfs.folder.migrate import migrate as to_store
from bvfs.model.text import shown
from bvfs.protocol.space_names import in_space
from bvfs.stores.urls import normal_url


@click.command(epilog=examples("bvfs migrate --vault ~/vault --to s3://my-bucket/vault"))
@required_vault
@click.option("--to", required=True, metavar="URL", help="A store, a server, or `embedded`.")
@click.option("--space", metavar="NAME", help="A new space on that server. By default, the first.")
@click.option("--despite-damage", is_flag=True, help="Move even if packs are damaged or missing.")
@json_option
def migrate(vault: Path, to: str, space: str | None, despite_damage: bool, as_json: bool) -> None:
    """Move an unmounted vault, with its past, to another store or to a new space on a server.

    Every pack is verified. If it is cut short, run it again. The old store is not emptied.
    """
    if space is not None and not is_server(to):
        raise click.UsageError("--space goes with a server's address in --to.")
    folder = VaultFolder(vault)
    old = folder.settings().store or folder.store.as_uri()
    normal = server_url if is_server(to) else normal_url
    url = folder.store.as_uri() if to == "embedded" else in_space(normal(to), space)
    if is_server(url) or is_server(old):
        from bvfs.replica.migrate import from_server, to_server

        _sync(folder)
        with progress_bar("Copying chunks") as progress:
            (to_server if is_server(url) else from_server)(folder, url, progress)
    else:
        with progress_bar("Copying packs") as progress:
            to_store(folder, url, despite_damage=despite_damage, progress=progress)
    _sync(folder)
    if as_json:
        return print_json({"vault": str(folder.path), "from": old, "store": url})
    click.echo(f"The vault {folder} is in {shown(url)}")
    if old != url:
        remark(f"It no longer needs {shown(old)}")


def _sync(folder: VaultFolder) -> None:
    with open_session(folder) as session:
        session.holder().sync(None)

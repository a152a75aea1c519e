"""Making a vault, for `init` and `mount`."""

from bvfs.cli.shared.output import remark
from bvfs.control import known_vaults
from bvfs.folder.layout import VaultFolder
from bvfs.folder.settings import VaultSettings


def checked_url(url: str | None) -> str | None:
    if url is None:
        return None
    from bvfs.stores.urls import normal_url

    return normal_url(url)


STORE_HELP = "Keep a new vault's packs at file:///PATH, s3://BUCKET/PREFIX, gs://... or az://..."


def create(folder: VaultFolder, chosen: VaultSettings) -> None:
    from bvfs.folder.create import create_vault

    abilities = create_vault(folder, chosen)
    known_vaults.note(known_vaults.Use(folder.path))
    remark(f"Made a vault in {folder}")
    if not abilities.enforces_if_absent:
        remark(
            "Its store has no conditional writes. Backups work, but unmount this vault "
            "before another takes over the store."
        )

"""`bvfs mount`."""

import errno
import os
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import click

from bvfs.cli.shared.creation import STORE_HELP, checked_url, create
from bvfs.cli.shared.options import PATH, examples, json_option, vault_option
from bvfs.cli.shared.output import print_json, print_result, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.client.addresses import server_url
from bvfs.control import known_vaults
from bvfs.control.client import connect
from bvfs.control.places import real_path
from bvfs.folder import keys, lost_work, settings, stand_in
from bvfs.folder.layout import NotWritable, VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.model.units import parse_size
from bvfs.mount.setup import launch, mount_points, vault_choice
from bvfs.mount.setup.request import MountRequest, parse_options
from bvfs.protocol import wire
from bvfs.protocol.space_names import in_space, space_in


@click.command(
    epilog=examples(
        "bvfs mount ~/notes",
        "bvfs mount ~/project --adopt",
        "bvfs mount ~/photos --store s3://my-bucket/photos",
        "bvfs mount ~/team --server https://files.example.org",
        "bvfs mount ~/design --server https://files.example.org --space design",
    )
)
@click.argument("directory", metavar="DIR", type=PATH)
@vault_option
@click.option(
    "--adopt", is_flag=True, help="Take DIR's files into the vault, and move the original aside."
)
@click.option("--store", metavar="URL", help=STORE_HELP)
@click.option(
    "--server",
    metavar="URL",
    help="Make a new vault a replica of this server's tree. Run `bvfs login` first.",
)
@click.option("--space", metavar="NAME", help="The server's space to show. At first, its first.")
@click.option("--path", "subtree", metavar="SUBTREE", help="Show only this folder of that tree.")
@click.option("--device", metavar="NAME", help="This replica's name. At first, the host's.")
@click.option("--foreground", is_flag=True, help="Stay in this process. SIGTERM unmounts.")
@click.option("--read-only", is_flag=True, help="Refuse every change.")
@click.option("--at", "when", metavar="WHEN", help="Show a past moment, read-only.")
@click.option("--allow-other", is_flag=True, help="Let other users in, as the modes allow.")
@click.option(
    "--cache-size", metavar="SIZE", help="The disk cache's limit from now on. At first, 10GiB."
)
@click.option(
    "--durability",
    type=click.Choice(["local", "remote"]),
    default="local",
    help="Whether fsync also waits for the store and the server.",
)
@click.option("--print-unit", is_flag=True, help="Only print a systemd unit for this mount.")
@click.option("-o", "options", multiple=True, metavar="OPTIONS", help="Such as noxattr or noexec.")
@json_option
def mount(
    directory: str,
    vault: Path | None,
    adopt: bool,
    store: str | None,
    server: str | None,
    space: str | None,
    subtree: str | None,
    device: str | None,
    foreground: bool,
    read_only: bool,
    when: str | None,
    allow_other: bool,
    cache_size: str | None,
    durability: str,
    print_unit: bool,
    options: tuple[str, ...],
    as_json: bool,
) -> None:
    """Mount a vault at DIR, making both if needed."""
    store, server = checked_url(store), None if server is None else server_url(server)
    if store and (server or space is not None):
        raise click.UsageError("Give --store or --server, but not both.")
    point = real_path(directory)
    folder, reason = (VaultFolder(vault), None) if vault else vault_choice.choose(point)
    server = _address(folder, server, space)
    read_only = read_only or when is not None
    chosen = parse_options(",".join([*options, "ro" * read_only, "allow_other" * allow_other]))
    if adopt and ("ro" in chosen or print_unit):
        raise click.UsageError("--adopt does not go with --read-only, --at or --print-unit.")
    limit = None if cache_size is None else parse_size(cache_size)
    request = MountRequest(folder, point, chosen, limit, durability == "remote")
    is_replica = server or (folder.is_vault() and folder.settings().is_replica)
    if not is_replica and (subtree is not None or device is not None):
        raise click.UsageError("--path and --device go with --server.")
    if print_unit:
        others = {"--path": subtree, "--device": device, "--at": when}
        return _print_unit(request, store, server, others, as_json)
    mount_points.require_fuse()
    mount_points.check_point(point, folder)
    if not adopt:
        mount_points.require_empty(point)
    elif mount_points.has_files(point):
        from bvfs.cli.shared.adoption import check_movable

        check_movable(point, folder, store)
        if not vault:
            vault_choice.refuse_if_moved(point, folder)
    if when is None:
        _refuse_if_mounted(folder)
    elif not (vault or server or folder.is_vault()):
        raise click.UsageError("Give --vault VAULT, whose past to show. `bvfs status` names it.")
    if reason:
        remark(reason)
    created = not folder.is_vault() and bool(server or "ro" not in chosen)
    if created and server:
        _make_replica(folder, server, subtree, device)
    elif created:
        from bvfs.folder.create import require_unreserved

        require_unreserved(folder)
        create(folder, settings.fresh()._replace(store=store))
    if is_replica:
        _require_replica(folder, server, subtree, device)
    _require_store(folder, store)
    keys.unlock(folder.settings().key)
    seq = None if when is None else _seq_at(folder, when)
    use = known_vaults.Use(folder.path, point, read_only="ro" in chosen)
    original = None
    if adopt or (folder.adoption.exists() and not use.read_only):
        from bvfs.cli.shared import adoption

        if adopt:
            known_vaults.note(use)  # If this is cut short, a plain `bvfs mount` finds the files.
            adoption.take_in(point, folder)
        original = adoption.tell_original(point, folder)
        mount_points.require_empty(point)  # A program may have made the folder again.
    if not os.path.isdir(point):
        os.makedirs(point)
        if not original:
            remark(f"Made the folder {shown(point)}")
    if not use.read_only:
        vault_choice.mark(point, folder)

    def serve(ready: Callable[[], None]) -> None:
        from bvfs.mount import daemon, past_mount

        if seq is not None:
            past_mount.run(request, seq, ready)
        elif stand_in.is_needed(folder):
            with stand_in.standing_in(folder) as other:
                daemon.run(MountRequest(other, point, chosen | {"ro"}), ready)
        else:
            daemon.run(request, ready)

    def announce(pid: int) -> None:
        known_vaults.note(use)
        if original:
            folder.adoption.unlink(missing_ok=True)
        if "ro" not in chosen and stand_in.is_needed(folder):
            remark(str(NotWritable(folder)))
        fields = {"path": point, "vault": str(folder.path), "pid": pid, "created": created}
        if adopt:
            fields["original"] = original
        print_result(as_json, fields, f"Mounted {folder} at {shown(point)}")

    if foreground:
        launch.in_foreground(serve, lambda: announce(os.getpid()))
    else:
        announce(launch.in_background(serve))
        if when is None:
            _tell_refusal(folder)
            if loss := lost_work.unsettled(folder):
                remark(str(loss))


def _address(folder: VaultFolder, server: str | None, space: str | None) -> str | None:
    """A replica keeps whichever of its server and its space is left out."""
    own = folder.settings().store if folder.is_vault() and folder.settings().is_replica else None
    if space is None:
        return server and in_space(server, space_in(server) or space_in(own or ""))
    if not (server := server or own or os.environ.get("BVFS_SERVER")):
        raise click.UsageError("--space goes with --server, or with BVFS_SERVER.")
    return in_space(server_url(server), space)


def _tell_refusal(folder: VaultFolder) -> None:
    if client := connect(folder):
        with closing(client):
            if refusal := client.store_refusal():
                remark(refusal)


def _print_unit(
    request: MountRequest,
    store: str | None,
    server: str | None,
    others: dict[str, str | None],
    as_json: bool,
) -> None:
    folder = request.folder
    if folder.is_vault():
        _require_store(folder, store)
    own = folder.settings().store if folder.is_vault() else None
    values = {
        # A vault's own address is left out, since `migrate` may change it.
        "--store": None if store == own else store,
        "--server": None if server == own else server,
        **others,
        "--cache-size": request.cache_size,
        "--durability": "remote" if request.remote_durability else None,
        "-o": ",".join(sorted(request.options)) or None,
    }
    flags = [
        word for flag, value in values.items() if value is not None for word in (flag, str(value))
    ]
    networked = bool(own or store or server)
    text = launch.unit_text(request.point, os.fsencode(folder.path), flags, networked=networked)
    if as_json:
        print_json({"unit": text})
    else:
        click.echo(text, nl=False)


def _seq_at(folder: VaultFolder, when: str) -> int:
    from bvfs.cli.shared.moments import choose
    from bvfs.control.session import open_session

    with open_session(folder) as session:
        session.settle()
        return choose(session.rows, when).seq


def _require_store(folder: VaultFolder, wanted: str | None) -> None:
    if wanted not in (None, store := folder.settings().store):
        cause = f"The vault {folder} keeps its packs in {shown(store or 'its own folder')}"
        raise BvfsError(errno.EINVAL, cause, "Leave out --store, or move it with `bvfs migrate`")


def _refuse_if_mounted(folder: VaultFolder) -> None:
    if client := connect(folder):
        with closing(client):
            try:
                point = client.mount_point()
            except BvfsError:  # It is just ending.
                return
        if point and mount_points.mounted_at(point):
            cause = f"The vault {folder} is in use: it is already mounted at {shown(point)}"
            raise BvfsError(errno.EBUSY, cause, "Use that mount, or unmount it first")


def _make_replica(
    folder: VaultFolder, server: str, subtree: str | None, device: str | None
) -> None:
    from bvfs.replica.create import join

    name = settings.host_name() if device is None else _checked_device(device)
    path = _normal_subtree(subtree or "")
    with progress_bar("Fetching the catalog", " rows") as progress:
        join(folder, settings.fresh()._replace(store=server, name=name, path=path), progress)
    known_vaults.note(known_vaults.Use(folder.path))
    remark(f"Made a replica of {server} in {folder}")


def _require_replica(
    folder: VaultFolder, server: str | None, subtree: str | None, device: str | None
) -> None:
    """Options that are left out stay as they were. The subtree and the tenant may not change."""
    found = folder.settings()
    if server and server != found.store:
        from bvfs.replica.create import readdress

        if not (found.is_replica and readdress(folder, server)):
            cause = f"The vault {folder} is not a replica of {server}"
            raise BvfsError(errno.EINVAL, cause, "Choose another --vault, or use `bvfs migrate`")
        remark(f"The vault's server has moved to {server}")
    if subtree is not None and _normal_subtree(subtree) != found.path:
        cause = f"The vault {folder} is a replica of {shown(found.path)}"
        raise BvfsError(errno.EINVAL, cause, "Leave out --path, or choose another --vault")
    if device is not None and device != found.name:
        with folder.held(patience=5):
            folder.change_setting("name", _checked_device(device))


def _normal_subtree(subtree: str) -> str:
    return os.path.normpath("/" + subtree.lstrip("/"))


def _checked_device(device: str) -> str:
    wire.check_device_name(device)
    return device

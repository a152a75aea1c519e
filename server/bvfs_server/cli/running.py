"""The commands that run the server's parts. Each imports its part, to keep the others quick."""

import asyncio
import logging
import socket
from functools import partial
from pathlib import Path
from uuid import UUID

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import print_record
from bvfs_server.cli.common import Record, for_tenants, open_server
from bvfs_server.db.migrate import migrate
from bvfs_server.services import schedule
from bvfs_server.services.server import Server
from bvfs_server.settings import DEFAULT_GRPC_PORT, DEFAULT_PORT, Settings

_PORTS = click.IntRange(0, 65535)


@click.command(epilog=examples("bvfs-server dev --dir ~/bvfs-server"))
@click.option("--dir", "folder", required=True, type=click.Path(file_okay=False, path_type=Path))
@click.option("--port", type=_PORTS, help=f"By default the last one, {DEFAULT_PORT} or any free.")
@click.option("--store", metavar="URL", help="Where packs go. By default DIR/store.")
@click.option("--opensearch", is_flag=True, help="Start it too. Any local user can then read it.")
@click.option("--model", metavar="NAME", envvar="BVFS_MODEL", help="For searching by meaning.")
@json_option
def dev(
    folder: Path,
    port: int | None,
    store: str | None,
    opensearch: bool,
    model: str | None,
    as_json: bool,
) -> None:
    """Run everything on loopback, with its data in DIR, until SIGTERM or Ctrl-C.

    When it is ready it writes DIR/env, for `source`. Until the owner has a password, it prints a
    link at which to set one.
    """
    from bvfs_server.dev.stack import run_stack

    def announce(url: str, env: Path, link: str | None) -> None:
        print_record({"server": url, "env": str(env), "url": link}, as_json)

    run_stack(folder.absolute(), port, store, announce, with_opensearch=opensearch, model=model)


@click.command("migrate", epilog=examples("bvfs-server migrate"))
@json_option
def migrate_database(as_json: bool) -> None:
    """Make the database's tables, or bring them up to this release."""
    print_record({"applied": migrate(Settings.from_environment().database_url)}, as_json)


@click.command(epilog=examples("bvfs-server serve --port 8470"))
@click.option("--host", default="127.0.0.1", envvar="BVFS_HOST", show_default=True)
@click.option("--port", type=_PORTS, default=DEFAULT_PORT, envvar="BVFS_PORT", show_default=True)
@click.option(
    "--grpc-port",
    type=_PORTS,
    envvar="BVFS_GRPC_PORT",
    help=f"By default {DEFAULT_GRPC_PORT} beside the default --port, and otherwise any free.",
)
@json_option
def serve(host: str, port: int, grpc_port: int | None, as_json: bool) -> None:
    """Answer the API, in REST and gRPC. Run as many as you need."""
    from bvfs_server.api import app
    from bvfs_server.api.rpc.serving import serving

    _log_to_stderr()
    server = open_server()
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    if grpc_port is None:
        grpc_port = DEFAULT_GRPC_PORT if port == DEFAULT_PORT else 0
    with (
        serving(server, host, grpc_port) as grpc_port,  # First: the HTTP port signals readiness.
        socket.create_server((host, port), family=family, backlog=1024) as listener,
    ):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        port = listener.getsockname()[1]
        print_record({"host": host, "port": port, "grpc_port": grpc_port}, as_json)
        app.serve(server, listener)


@click.command(epilog=examples("bvfs-server worker", "bvfs-server worker --once"))
@click.argument("names", nargs=-1, metavar="[NAME]...")
@click.option("--host", default="127.0.0.1", envvar="BVFS_HOST", show_default=True)
@click.option("--metrics-port", type=_PORTS, envvar="BVFS_METRICS_PORT", help="For Prometheus.")
@click.option("--once", is_flag=True, help="Run the scheduled workers now, and exit.")
@json_option
def worker(
    names: tuple[str, ...], host: str, metrics_port: int | None, once: bool, as_json: bool
) -> None:
    """Do the background work: all of it, or that of the named workers."""
    from prometheus_client import start_http_server

    from bvfs_server.workers.running import WORKERS, run_workers

    if set(names) - WORKERS.keys():
        raise click.UsageError(f"The workers are: {', '.join(WORKERS)}.")
    if {*Settings.from_environment().periods, *(names if once else ())} - schedule.JOBS.keys():
        raise click.UsageError(f"--once and BVFS_PERIODS are for: {', '.join(schedule.JOBS)}.")
    _log_to_stderr()
    if once:
        return for_tenants(None, partial(_run_once, names or tuple(schedule.JOBS)), as_json)
    server, chosen = open_server(), list(dict.fromkeys(names or WORKERS))
    if metrics_port:
        start_http_server(metrics_port, host)
    print_record({"workers": " ".join(chosen)}, as_json)
    asyncio.run(run_workers(server, chosen))


def _run_once(names: tuple[str, ...], server: Server, tenant: UUID) -> Record:
    for name in names:
        schedule.run(server, tenant, name)
    return {"workers": " ".join(names)}


def _log_to_stderr() -> None:
    # At INFO, HTTP clients log each URL, and a webhook's or a store's may hold a secret.
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    for name in "bvfs", "bvfs_server", "uvicorn":
        logging.getLogger(name).setLevel(logging.INFO)
    logging.getLogger("psycopg").setLevel(logging.ERROR)

"""All subcommands."""

import click

from bvfs.cli.shared.options import examples
from bvfs_server.cli import backups, consumers, running, tenants, tokens, upkeep, users


@click.group(
    commands=[
        running.dev,
        running.migrate_database,
        running.serve,
        running.worker,
        tenants.tenant,
        tenants.quota,
        users.user,
        tokens.token,
        consumers.events,
        consumers.usage,
        consumers.webhook,
        consumers.rebuild,
        upkeep.check,
        upkeep.placement,
        upkeep.lifecycle,
        upkeep.scrub,
        backups.backup,
        backups.recover,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog=examples("bvfs-server dev --dir ~/bvfs-server", "bvfs-server tenant --help"),
)
@click.version_option(package_name="bvfs")
def bvfs_server() -> None:
    """One tree for a team's mounts, on Postgres and an object store.

    Try it with `bvfs-server dev --dir DIR`, then `source DIR/env`. All other commands read
    BVFS_DATABASE_URL and BVFS_STORE_URL.
    """

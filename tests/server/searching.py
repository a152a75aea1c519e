"""Doing the indexer's work, so that a test need not wait for it."""

from bvfs_server.services import indexing


def catch_up(tenant):
    indexing.follow(tenant.server, tenant.id)
    after = indexing.read_some(tenant.server, tenant.id)
    while after:
        after = indexing.read_some(tenant.server, tenant.id, after)

"""The pages of a user who has signed in. Reading them takes no script."""

from bvfs_server.api.web import (
    browsing,
    moments,
    searching,
    sharing,
    signing_in,
    snapshots,
    spaces,
    timeline,
    trash,
    uploading,
    usage,
    versions,
    viewing,
)

ROUTERS = (
    signing_in.router,
    spaces.router,
    browsing.router,
    viewing.router,
    uploading.router,
    timeline.router,
    moments.router,
    snapshots.router,
    versions.router,
    usage.router,
    trash.router,
    sharing.router,
    searching.router,
)

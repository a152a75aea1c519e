"""The pages of a user who has signed in. Reading them takes no script."""

from bvfs_server.api.web import (
    browsing,
    past,
    searching,
    sharing,
    signing_in,
    spaces,
    trash,
    uploading,
    viewing,
)

ROUTERS = (
    signing_in.router,
    spaces.router,
    browsing.router,
    viewing.router,
    uploading.router,
    past.router,
    trash.router,
    sharing.router,
    searching.router,
)

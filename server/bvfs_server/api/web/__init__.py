"""The pages of a user who has signed in. They run no script."""

from bvfs_server.api.web import browsing, sharing, signing_in, uploading

ROUTERS = tuple(each.router for each in (signing_in, browsing, uploading, sharing))

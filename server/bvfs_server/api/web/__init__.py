"""The pages of a user who has signed in. They run no script."""

from bvfs_server.api.web import browsing, uploading, visits

ROUTERS = visits.router, browsing.router, uploading.router

"""Sharing through the REST API, and being the guest."""

from contextlib import contextmanager
from types import SimpleNamespace

from bvfs_server.services.accounts.callers import Role
from tests.server.rest import Rest, ok
from tests.servers import http_client


def share(http, path, **terms):
    return ok(http.post("/v1/shares", json={"path": path, **terms}))


def revoke(http, made):
    ok(http.delete(f"/v1/shares/{made['id']}"))


@contextmanager
def new_user(api, tenant, role=Role.GUEST):
    token = tenant.add_user(role)
    with http_client(api.url, token) as http:
        email = ok(http.get("/v1/me"))["user"]
        yield SimpleNamespace(token=token, email=email, http=http, rest=Rest(http))

"""Sessions and rate limits: in Redis, in one process, and while Redis is away."""

import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import httpx
import pytest
from redis import Redis

from bvfs.model.errors import BvfsError
from bvfs_server.dev import engines
from bvfs_server.errors import TooOften, Unauthenticated, Unavailable
from bvfs_server.services.accounts import audit, rates, sessions, tokens, users
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.server import Server
from tests.server.rpc import rpc_client
from tests.server.sharing import share
from tests.servers import http_client, running_api, running_engine

PASSWORD = "correct horse"


@pytest.fixture
def email(tenant):
    user, _ = users.add(tenant.server.pool, tenant.id, f"{uuid.uuid4()}@example.org", Role.MEMBER)
    users.set_password(tenant.server.pool, tenant.id, user.email, PASSWORD)
    return user.email


@pytest.fixture(params=["redis", "one process"])
def two(request, server):
    """Two servers that share their sessions and counts."""
    if request.param == "one process":
        yield server, server
    else:
        settings = replace(server.settings, redis_url=request.getfixturevalue("redis").url)
        with Server(settings) as first, Server(settings) as second:
            yield first, second


def refusal(attempt, *arguments):
    with pytest.raises(BvfsError) as caught:
        attempt(*arguments)
    return type(caught.value)


def test_a_session_ends_with_whatever_it_rests_on(two, tenant, email):
    first, second = two
    pool = first.pool

    def readmit(_):
        users.remove(pool, tenant.id, email)
        users.add(pool, tenant.id, email, Role.MEMBER)

    for end in (
        lambda secret: sessions.sign_out(second, secret),
        lambda _: users.set_password(pool, tenant.id, email, PASSWORD),
        readmit,
    ):
        secret = sessions.sign_in(first, email.upper(), PASSWORD, "here")
        assert sessions.authenticate(second, secret).email == email
        end(secret)
        assert refusal(sessions.authenticate, first, secret) is Unauthenticated
    secret = sessions.sign_in_with_token(first, tenant.token, "here")
    assert sessions.authenticate(second, secret) == tenant.caller
    tokens.revoke(pool, tenant.id, tokens.every(pool, tenant.id)[0].id)
    for ended in secret, "", tenant.token:
        assert refusal(sessions.authenticate, first, ended) is Unauthenticated
    assert len(audit.entries(pool, tenant.caller, action="sign-in").items) == 4


def test_a_password_opens_only_its_own_organisation(server, tenant, email, other_tenant):
    def opened(*given):
        return sessions.authenticate(server, sessions.sign_in(server, email, *given)).tenant

    assert (
        refusal(sessions.sign_in, server, email, PASSWORD, "", other_tenant.name) is Unauthenticated
    )
    users.add(server.pool, other_tenant.id, email, Role.GUEST)
    assert refusal(opened, PASSWORD, "", other_tenant.name) is Unauthenticated
    users.set_password(server.pool, other_tenant.id, email, "another password")
    assert (opened(PASSWORD, ""), opened("another password", "")) == (tenant.id, other_tenant.id)
    assert refusal(opened, "another password", "", tenant.name) is Unauthenticated
    users.set_password(server.pool, other_tenant.id, email, PASSWORD)
    assert refusal(opened, PASSWORD, "") is sessions.SeveralOrganisations
    assert opened(PASSWORD, "", other_tenant.name) == other_tenant.id


def test_guesses_at_once_are_limited_like_guesses_in_turn(two, tenant, email, monkeypatch):
    monkeypatch.setattr(rates, "GUESSES", 2)

    def guess(turn):
        return refusal(sessions.sign_in, two[turn % 2], email, "wrong", "there")

    for _ in range(3):
        sessions.sign_in(two[0], email, PASSWORD, "there")
    with ThreadPoolExecutor(6) as threads:
        assert list(threads.map(guess, range(6))).count(TooOften) == 4
    assert refusal(sessions.sign_in, two[0], email, PASSWORD, "there") is TooOften
    sessions.sign_in(two[0], email, PASSWORD, "here")
    assert len(audit.entries(two[0].pool, tenant.caller, action="sign-in.refused").items) == 2


def test_flushing_or_losing_redis_lets_no_one_in(server, tenant, email, tmp_path):
    with running_engine(engines.Redis, tmp_path) as redis, Redis.from_url(redis.url) as client:
        settings = replace(server.settings, redis_url=redis.url, requests_per_minute=2)
        with Server(settings) as shared:
            secret = sessions.sign_in(shared, email, PASSWORD, "here")
            (key,) = client.keys("bvfs:session:*")
            assert secret.encode() not in key + client.get(key)
            client.set(key, tenant.caller.account.bytes + client.get(key)[16:])
            assert refusal(sessions.authenticate, shared, secret) is Unauthenticated
            secret = sessions.sign_in(shared, email, PASSWORD, "here")
            client.flushall()
            assert refusal(sessions.authenticate, shared, secret) is Unauthenticated

            redis.kill()
            assert refusal(sessions.authenticate, shared, secret) is Unavailable
            assert refusal(sessions.sign_in, shared, email, "wrong", "here") is Unauthenticated
            assert tokens.admit(shared, tenant.token) == tokens.admit(shared, tenant.token)
            assert refusal(tokens.admit, shared, tenant.token) is TooOften


def test_too_many_requests_get_429_with_retry_after(server, redis, tenant, tmp_path, monkeypatch):
    monkeypatch.setenv("BVFS_REQUESTS_PER_MINUTE", "15")
    with (
        running_api(replace(server.settings, redis_url=redis.url), tmp_path) as api,
        http_client(api.url, tenant.token) as http,
        http_client(api.url, tenant.add_user()) as colleague,
        rpc_client(api.grpc, tenant.token) as rpc,
    ):
        url = share(http, "", link=True, password=PASSWORD)["url"]
        asked = [http.get("/v1/me") for _ in range(15)]
        guessed = [httpx.get(url, auth=("", "wrong"), trust_env=False) for _ in range(11)]
        assert [each.status_code for each in asked] == [200] * 14 + [429]
        assert [each.status_code for each in guessed] == [401] * 10 + [429]
        assert 0 < int(asked[-1].headers["retry-after"]) <= 60
        assert 0 < int(guessed[-1].headers["retry-after"]) <= 300
        assert rpc.status("GetNode") == "RESOURCE_EXHAUSTED"
        assert colleague.get("/v1/me").is_success

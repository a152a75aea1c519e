import pytest

from bvfs_server.services.accounts import rates, users
from tests.server.pages import Form
from tests.server.sharing import new_user


@pytest.fixture
def stranger(api):
    with Form(api.url) as form:
        form.load("/sign-in")
        yield form


def test_signing_in_makes_a_new_cookie_that_no_script_or_other_site_gets(stranger, tenant):
    before = stranger.cookies["bvfs_session"]
    cookie = stranger.submit("/sign-in", token=tenant.token).headers["set-cookie"]
    assert before not in cookie
    assert {"HttpOnly", "SameSite=lax"} <= set(cookie.split("; "))


@pytest.mark.parametrize("to", ["//example.org", "/\\example.org", "https://example.org", "/\t/a"])
def test_signing_in_leads_to_no_other_site(stranger, tenant, to):
    fields = {"proof": stranger.proof, "token": tenant.token}
    assert (
        stranger.post("/sign-in", params={"to": to}, data=fields).headers["location"] == "/files/"
    )


def test_signing_out_ends_the_session_itself(form):
    cookie = form.cookies["bvfs_session"]
    form.submit("/sign-out")
    form.cookies.set("bvfs_session", cookie)
    assert form.get("/usage").headers["location"] == "/sign-in?to=%2Fusage"


def test_guessing_is_limited(api, stranger, tenant):
    with new_user(api, tenant) as user:
        users.set_password(tenant.server.pool, tenant.id, user.email, "a long password")
    for _ in range(rates.GUESSES):
        assert stranger.submit("/sign-in", email=user.email, password="guess").status_code == 403
    answer = stranger.submit("/sign-in", email=user.email, password="a long password")
    assert (answer.status_code, "retry-after" in answer.headers) == (429, True)

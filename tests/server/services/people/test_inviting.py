"""An invitation or a reset opens only the account that it was made for, and only for its due."""

import errno
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from uuid import uuid4

import pytest
from argon2 import PasswordHasher

from bvfs.model.errors import BvfsError
from bvfs.model.units import HOUR
from bvfs_server.errors import Forbidden, TooOften, Unauthenticated
from bvfs_server.services.accounts import (
    audit,
    credentials,
    rates,
    sessions,
    tenants,
    tokens,
    users,
)
from bvfs_server.services.accounts.callers import Permission, Role
from bvfs_server.services.accounts.invitations import NoInvitation
from bvfs_server.services.backup import backups
from bvfs_server.services.people import directory, inviting, own_tokens, passwords, review
from bvfs_server.services.server import Server
from bvfs_server.services.sharing import shares, spaces
from bvfs_server.services.sharing.access import Ref
from bvfs_server.services.sharing.shares import ShareTerms
from bvfs_server.services.upkeep import recovery
from tests.server.images import Image
from tests.server.spaces import let_in, make_released, new_space, put_out
from tests.servers import administer

PASSWORD, OTHER = "a long password", "another password"
OWNER, ADMIN, MEMBER, GUEST = Role


@pytest.fixture(autouse=True)
def quick_hashes(monkeypatch):
    monkeypatch.setattr(credentials, "_HASHER", PasswordHasher(1, 8, 1))


class Team:
    def __init__(self, tenant):
        self.tenant, self.server, self.pool = tenant, tenant.server, tenant.server.pool
        self.owner = tenant.caller

    def token(self, role):
        return self.tenant.add_user(role)

    def user(self, role):
        return tokens.authenticate(self.pool, self.token(role))

    def invite(self, by, role=None, email=None):
        return inviting.invite(self.server, by, email or f"{uuid4()}@example.org", role)

    def reset(self, by, user):
        return inviting.reset(self.server, by, user.email)

    def use(self, link, password=PASSWORD):
        secret = passwords.use_link(self.server, link.secret, password, uuid4().hex)
        return sessions.authenticate(self.server, secret)

    def works(self, link):
        return allowed(passwords.open_link, self.server, link.secret, uuid4().hex)

    def sign_in(self, email, password=PASSWORD):
        return sessions.sign_in(self.server, email, password, uuid4().hex, self.tenant.name)


@pytest.fixture
def team(tenant):
    return Team(tenant)


def allowed(attempt, *arguments):
    try:
        attempt(*arguments)
    except (Forbidden, NoInvitation, Unauthenticated):
        return False
    return True


def test_a_link_is_hashed_survives_previews_and_works_once(team, tenant):
    link = team.invite(team.owner, ADMIN)
    with tenant.session() as session:
        stored = session.query("SELECT i::text FROM invitation i UNION SELECT detail FROM audit")
    assert link.secret[-64:] not in repr(stored)
    assert team.works(link) and team.works(link)
    with pytest.raises(BvfsError, match="8 to"):
        team.use(link, "short")
    with ThreadPoolExecutor(4) as threads:
        won = list(threads.map(lambda n: allowed(team.use, link, PASSWORD * n), range(1, 5)))
    assert won.count(True) == 1
    joined = sessions.authenticate(
        team.server, team.sign_in(link.email, PASSWORD * (won.index(True) + 1))
    )
    assert (joined.email, joined.role, team.works(link)) == (link.email, ADMIN, False)


def test_who_may_invite_change_remove_and_reset_whom(team):
    found = {name: set() for name in ("invite", "give", "change", "remove", "reset")}
    for own in Role:
        by = team.user(own)
        for other in Role:
            user, lowest = team.user(other), team.user(GUEST)
            for name, attempt in {
                "invite": (team.invite, by, other),
                "give": (directory.set_role, team.server, by, lowest.email, other),
                "reset": (team.reset, by, user),
                "change": (directory.set_role, team.server, by, team.user(other).email, GUEST),
                "remove": (directory.remove, team.server, by, user.email),
            }.items():
                if allowed(*attempt):
                    found[name].add((own, other))
    by_owner = {(OWNER, other) for other in Role}
    below = by_owner | {(ADMIN, MEMBER), (ADMIN, GUEST)}
    assert found == {
        "invite": below | {(ADMIN, ADMIN), (MEMBER, GUEST)},
        "give": below | {(ADMIN, ADMIN)},
        "change": below,
        "remove": below,
        "reset": below - {(OWNER, OWNER)},
    }


def test_an_owner_who_has_not_joined_is_no_last_owner(team):
    link = team.invite(team.owner, OWNER)
    for attempt, *rest in (directory.remove,), (directory.set_role, ADMIN):
        with pytest.raises(BvfsError, match="no owner"):
            attempt(team.server, team.owner, team.owner.email, *rest)
    team.use(link)
    directory.remove(team.server, team.owner, team.owner.email)


@pytest.mark.parametrize(
    "variant",
    ["k\xe9@example.org", " K\xc9@Example.ORG", "ke\u0301@example.org", "\uff4b\xe9@example.org"],
)
def test_no_spelling_of_a_users_address_can_be_invited(team, tenant, variant):
    users.add(team.pool, tenant.id, "k\xe9@example.org", GUEST)
    with pytest.raises(BvfsError, match="already in") as refused:
        team.invite(team.owner, GUEST, variant)
    assert refused.value.errno == errno.EEXIST


@pytest.mark.parametrize(
    ("known", "alike"),
    [
        ("anna@example.org", "\u0430nna@example.org"),
        ("anna@example.org", "\u0410NNA@example.org"),
        ("anna@example.org", "anna@example.\u03bfrg"),
        ("anna@example.org", "\uff41nn\u0251@example.org"),
        ("ivan@example.org", "i\u0307van@example.org"),
        ("alice@example.org", "a\u04cfice@example.org"),
        ("kim@example.org", "\u043aim@example.org"),
        ("a-b@example.org", "a\u2010b@example.org"),
        ("zo\xeb@example.org", "zo\u0451@example.org"),
        ("\u0441\u043e\u0440@example.org", "cop@example.org"),
        ("wei\xdf@example.org", "weiss@example.org"),
    ],
    ids=ascii,
)
def test_an_address_that_looks_like_a_users_is_refused_by_name(team, tenant, known, alike):
    member, share = team.user(MEMBER), (Ref(), ShareTerms(alike))
    team.use(team.invite(member, GUEST, known))
    for attempt in (
        lambda: team.invite(team.owner, GUEST, alike),
        lambda: inviting.share_with(team.server, member, *share),
    ):
        with pytest.raises(BvfsError, match=f"looks like {known}"):
            attempt()
    directory.remove(team.server, team.owner, known)
    assert not allowed(team.invite, member, GUEST, alike)
    assert team.works(team.invite(team.owner, GUEST, alike))


def test_honest_addresses_and_existing_look_alikes_work(team, tenant):
    names = "jose josé josè françois francois kim kirn tom1 toml иван иванов 山田 田中 علي δοκιμή"
    for name in names.split():
        assert team.use(team.invite(team.owner, GUEST, f"{name}@bücher.example")).is_guest
    for email in "s\xf8ren@example.org", "soren@example.org":
        user, _ = users.add(team.pool, tenant.id, email, GUEST)
        share, link = inviting.share_with(team.server, team.owner, Ref(), ShareTerms(email))
        assert (share.user, link) == (email, None)
        assert team.use(team.reset(team.owner, user)).email == email


def test_the_same_address_in_another_organisation_is_another_account(team, tenant, other_tenant):
    theirs = team.use(team.invite(team.owner, ADMIN))
    other = Team(other_tenant)
    link = other.invite(other.owner, GUEST, theirs.email)
    moved = link._replace(secret=link.secret.replace(other_tenant.id.hex, tenant.id.hex))
    assert not team.works(moved)
    assert other.use(link, OTHER).tenant == other_tenant.id
    assert allowed(team.sign_in, theirs.email) and not allowed(team.sign_in, theirs.email, OTHER)
    assert not allowed(sessions.sign_in, team.server, theirs.email, "mistyped", "their home")
    assert "their home" not in repr(audit.entries(team.pool, other.owner).items)


def test_a_second_invitation_ends_the_first_and_is_not_for_everyone_to_make(team):
    member, another = team.user(MEMBER), team.user(MEMBER)
    first = team.invite(member)
    assert not allowed(team.invite, another, GUEST, first.email)
    assert not allowed(inviting.revoke, team.server, another, first.email)
    second = team.invite(team.owner, ADMIN, first.email.upper())
    assert not allowed(team.invite, member, GUEST, first.email)
    assert (team.works(first), team.use(second).role) == (False, ADMIN)


def test_a_link_ends_with_whatever_it_rests_on(team, tenant):
    server, pool = team.server, team.pool

    def readmit(by, _):
        users.remove(pool, tenant.id, by.email)
        users.add(pool, tenant.id, by.email, ADMIN)

    for end in (
        readmit,
        lambda by, _: directory.set_role(server, team.owner, by.email, MEMBER),
        lambda by, link: inviting.revoke(server, by, link.email),
        lambda by, link: directory.remove(server, by, link.email),
        lambda _, link: users.set_password(pool, tenant.id, link.email, OTHER),
        lambda *_: pool.query(tenant.id, "UPDATE invitation SET expires = created"),
    ):
        for make in team.invite, lambda by: team.reset(by, team.user(MEMBER)):
            link = make(by := team.user(ADMIN))
            end(by, link)
            assert not allowed(team.use, link)
    link = team.invite(team.owner)
    tenants.set_status(pool, tenant.id, "suspended")
    assert not allowed(team.use, link)
    tenants.set_status(pool, tenant.id, "active")
    assert team.use(link).email == link.email


def test_someone_who_was_removed_comes_back_with_nothing(team, tenant, rest):
    rest.put("file", b"data")
    guest = tokens.authenticate(team.pool, token := team.token(GUEST))
    inviting.share_with(team.server, team.owner, Ref(path=b"file"), ShareTerms(guest.email))
    let_in(space := new_space(tenant), guest.email)
    directory.remove(team.server, team.owner, guest.email)
    assert not allowed(team.invite, team.user(MEMBER), GUEST, guest.email)
    back = team.use(team.invite(team.owner, GUEST, guest.email))
    assert back.grants == () and not allowed(tokens.authenticate, team.pool, token)
    assert space.id not in [each.id for each in spaces.every(team.pool, back)]


def test_a_reset_is_no_way_into_a_space_or_to_a_role_in_it(team, tenant):
    admin, member = team.user(ADMIN), tokens.authenticate(team.pool, token := team.token(MEMBER))
    early = team.reset(admin, member)
    space = new_space(tenant, token=token)
    assert not team.works(early)
    assert not any(allowed(team.reset, by, member) for by in (admin, team.owner))
    let_in(space, admin.email, ADMIN)
    assert not allowed(team.reset, admin, member)
    let_in(space, admin.email, OWNER)
    link = team.reset(admin, member)
    put_out(space, admin.email)
    assert not team.works(link)
    assert team.use(users.password_link(team.pool, tenant.id, member.email, is_reset=True))


def test_a_refused_reset_says_who_can_help(team, tenant):
    admin, member = team.user(ADMIN), team.user(MEMBER)
    let_in(space := new_space(tenant, token=team.token(MEMBER)), member.email, GUEST)

    def refusal(by, user):
        with pytest.raises(Forbidden) as refused:
            team.reset(by, user)
        return str(refused.value)

    for user in member, team.user(ADMIN):
        assert team.owner.email in (told := refusal(admin, user)) and "design" not in told
    assert "Ask whoever runs the server" in refusal(admin, team.owner)
    assert "add yourself to design as member" in refusal(team.owner, member)
    spaces.add(team.server, team.owner, space.caller.space, team.owner.email, MEMBER)
    assert team.use(team.reset(team.owner, member)).email == member.email


def test_a_reset_ends_the_ways_in_that_the_account_made(team):
    admin, others = team.user(ADMIN), team.invite(team.owner)
    made = [team.invite(admin, ADMIN), team.reset(admin, team.user(MEMBER))]
    made.append(inviting.share_with(team.server, admin, Ref(), ShareTerms("g@example.org"))[1])
    directory.set_role(team.server, team.owner, admin.email, MEMBER)
    rightful = team.use(team.reset(team.owner, admin))
    directory.set_role(team.server, team.owner, admin.email, ADMIN)
    assert not any(map(team.works, made)) and team.works(others)
    assert len(audit.entries(team.pool, team.owner, action="user.revoke").items) == len(made)
    # As requests that began before the reset.
    assert not allowed(team.invite, admin)
    assert not allowed(inviting.share_with, team.server, admin, Ref(), ShareTerms("h@example.org"))
    assert team.works(team.invite(rightful, None, made[0].email))


def test_a_user_reviews_and_revokes_their_own_links_in_every_space(team, tenant):
    member = tokens.authenticate(team.pool, token := team.token(MEMBER))
    space = new_space(tenant, token=token)
    for by in member, space.caller, team.owner:
        shares.add(team.server, by, Ref(), ShareTerms())
    inviting.share_with(team.server, space.caller, Ref(), ShareTerms("g@example.org"))
    rightful = team.use(users.password_link(team.pool, tenant.id, member.email, is_reset=True))
    links, [(_, grant)], [invited] = review.of(team.pool, rightful)
    assert [where.id for where, _ in links] == [tenant.id, space.id]
    assert (grant.user, invited.user.email, invited.link) == ("g@example.org", grant.user, None)
    review.revoke_links(team.server, rightful)
    assert [len(each) for each in review.of(team.pool, rightful)] == [0, 1, 1]
    assert len(review.of(team.pool, team.owner).links) == 1


def test_nobody_gets_more_than_their_inviter_has_before_they_join(team, tenant):
    link, space = team.invite(team.user(ADMIN)), new_space(tenant)
    promote = directory.set_role, team.server, team.owner, link.email, OWNER
    assert not allowed(let_in, space, link.email) and not allowed(*promote)
    with pytest.raises(BvfsError, match="not joined"), tenant.session() as session:
        tokens.issue(session, users.member(session, link.email).id)
    assert team.use(link).role is MEMBER
    assert allowed(let_in, space, link.email) and allowed(*promote)


def test_a_reset_leaves_the_account_to_whoever_uses_it_alone(team):
    user = team.use(team.invite(team.owner))
    secret, token = team.sign_in(user.email), own_tokens.create(team.pool, user, "", None).secret
    team.use(team.reset(team.owner, user), OTHER)
    assert not allowed(sessions.authenticate, team.server, secret)
    assert not allowed(tokens.authenticate, team.pool, token)
    assert not allowed(team.sign_in, user.email) and allowed(team.sign_in, user.email, OTHER)
    (told,) = audit.entries(team.pool, team.owner, action="user.reset").items
    assert (told.actor, told.detail) == (team.owner.email, user.email)


@pytest.mark.parametrize("name", [None, "design"])
def test_sharing_with_an_unknown_address_invites_a_guest(team, tenant, name):
    member, email = tokens.authenticate(team.pool, token := team.token(MEMBER)), "new@example.org"
    if name:
        let_in(new_space(tenant, name), member.email)
    by, terms = tokens.authenticate(team.pool, token, name), ShareTerms(email, Permission.MANAGE)
    with pytest.raises(BvfsError):
        inviting.share_with(team.server, by, Ref(path=b"absent"), terms)
    assert email not in repr(directory.every(team.pool, by))
    _, expired = inviting.share_with(team.server, by, Ref(), terms)
    assert inviting.share_with(team.server, by, Ref(), terms)[1] is None
    team.pool.query(tenant.id, "UPDATE invitation SET expires = created")
    share, link = inviting.share_with(team.server, by, Ref(), terms)
    assert not team.works(expired)
    guest = sessions.authenticate(
        team.server, passwords.use_link(team.server, link.secret, PASSWORD, "here"), name
    )
    assert [grant.share for grant in guest.grants] == [share.id]
    assert not allowed(inviting.share_with, team.server, guest, Ref(), ShareTerms("x@example.org"))


def test_no_backup_brings_a_used_link_back(team, tenant, new_database):
    used, unused = team.invite(team.owner), team.invite(team.owner)
    backups.back_up(team.server, tenant.id)
    image = Image(tenant)
    team.use(used)
    image.restore()
    with pytest.raises(BvfsError, match="later state"):
        backups.back_up(team.server, tenant.id)
    assert (team.works(used), team.works(unused)) == (False, True)
    administer(settings := replace(team.server.settings, database_url=new_database()), "migrate")
    with Server(settings) as new:
        recovery.recover(new, tenant.id)
        after = Team(replace(tenant, server=new))
        assert (after.works(used), after.works(unused)) == (False, True)
        assert after.sign_in(used.email)


def test_a_token_gives_no_more_reach_or_life_than_it_has(team, tenant):
    pool = team.pool
    brief = own_tokens.create(pool, team.owner, "", HOUR)
    make_released(tenant, released := team.token(OWNER))
    by_brief, by_released = (tokens.authenticate(pool, each) for each in (brief.secret, released))
    for lifetime in None, 2 * HOUR:
        assert own_tokens.create(pool, by_brief, "", lifetime).expires == brief.expires
    child = own_tokens.create(pool, by_released, "", None)
    assert tokens.authenticate(pool, child.secret).first_space_only
    assert not allowed(team.invite, by_released)
    assert not allowed(team.reset, by_released, team.user(MEMBER))
    for by in by_brief, by_released:
        assert not allowed(passwords.change, team.server, by, "", PASSWORD, "here")
    own_tokens.revoke(team.server, team.owner, brief.id)
    assert not allowed(own_tokens.create, pool, by_brief, "", None)


def test_ones_own_password_needs_the_old_one_and_ends_other_sessions(team):
    server, user = team.server, team.user(GUEST)
    passwords.change(server, user, "", PASSWORD, "here")
    other, link = team.sign_in(user.email), team.reset(team.owner, user)
    assert not allowed(passwords.change, server, user, "", OTHER, "here")
    own = passwords.change_signed_in(server, user, PASSWORD, OTHER, "here")
    assert [allowed(sessions.authenticate, server, each) for each in (own, other)] == [True, False]
    assert not team.works(link)


def test_guesses_at_links_and_at_the_old_password_are_limited(team, monkeypatch):
    user, link = team.use(team.invite(team.owner)), team.invite(team.owner)
    monkeypatch.setattr(rates, "GUESSES_IN_ALL", 3)
    for guess in (
        lambda at: passwords.open_link(team.server, link.secret[:-32] + uuid4().hex, at),
        lambda at: passwords.change(team.server, user, "wrong", OTHER, at),
    ):
        address = uuid4().hex
        assert not any(allowed(guess, address) for _ in range(3))
        with pytest.raises(TooOften):
            guess(address)
    assert team.works(link)


def test_a_sign_in_that_is_under_way_does_not_outlast_a_reset(team, monkeypatch):
    user, matches = team.use(team.invite(team.owner)), credentials.password_matches
    link = team.reset(team.owner, user)

    def overtaken(*arguments):
        team.use(link, OTHER)
        return matches(*arguments)

    monkeypatch.setattr(credentials, "password_matches", overtaken)
    assert not allowed(team.sign_in, user.email)


def test_a_request_that_is_under_way_gets_no_token_after_a_reset(team):
    by_password = team.use(team.invite(team.owner))
    token = own_tokens.create(team.pool, by_password, "", None).secret
    by_token = tokens.authenticate(team.pool, token)
    rightful = team.use(team.reset(team.owner, by_password), OTHER)
    callers = by_password, by_token, rightful
    made = [allowed(own_tokens.create, team.pool, by, "", None) for by in callers]
    assert made == [False, False, True]


@pytest.mark.parametrize("unseen", "\ufe0f\u034f\u3164\u17b4\u200b", ids=ascii)
def test_no_address_with_an_unseen_character_can_pose_as_another(team, unseen):
    with pytest.raises(BvfsError, match="not an email address"):
        team.invite(team.user(MEMBER), GUEST, team.owner.email.replace("@", f"{unseen}@"))

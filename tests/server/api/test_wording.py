"""What members and outsiders are told when something goes wrong."""

import ast
import errno
import html
import itertools
import os
import re
from pathlib import Path

import grpc
import pytest
from fastapi.testclient import TestClient

import bvfs.catalog
import bvfs.model
import bvfs.namespace
import bvfs.protocol
import bvfs.search
import bvfs_server
from bvfs.cli.main import bvfs as bvfs_command
from bvfs.model.errors import BvfsError, Damaged, DiskFull, PlainError, Refused
from bvfs.model.ids import ROOT
from bvfs.namespace.edit_locks import EditLock, FileLocked
from bvfs.protocol import wire
from bvfs.stores.protocol import MissingObject, StoreRefused, StoreUnavailable
from bvfs_server.api import web, wording
from bvfs_server.api.app import create_app
from bvfs_server.errors import Misuse, NotFound, OverQuota, Unavailable
from bvfs_server.services.accounts import rates
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.admission.contents import Lacking
from bvfs_server.services.backup.backups import NotStored
from tests.server.pages import signed_in, text_of
from tests.server.sharing import new_user, share
from tests.server.spaces import let_in, new_space

BROWSER = {"Accept": "text/html"}
DETAIL = "/srv/secret"
FAULTS = [
    StoreUnavailable(f"file://{DETAIL}", "its folder is gone"),
    StoreUnavailable(f"file://{DETAIL}", "it is full", errno.ENOSPC),
    StoreRefused(f"file://{DETAIL}", "Permission denied", "Check it"),
    MissingObject(f"file://{DETAIL}", "packs/0"),
    Damaged(f"Pack {DETAIL} is cut short"),
    Unavailable("Postgres", f"no socket at {DETAIL}"),
    Unavailable("Redis", DETAIL),
    NotStored(DETAIL),
    BvfsError(errno.EIO, f"Postgres refuses: {DETAIL}", "Run `bvfs-server migrate`"),
]
COMMANDS = "|".join(bvfs_command.list_commands(None))
_ERRNO_TEXTS = (os.strerror(code) for code in errno.errorcode)
FOR_OPERATORS = re.compile(
    rf"`|bvfs-server|\bbvfs ({COMMANDS})\b|openapi|BVFS_|(?<!\S)--[a-z]|/srv/|/tmp/|://|Postgres|Redis"
    rf"|Traceback|Input should|\b(tenant|node|seq|cursor|ETag)s?\b|: ({'|'.join(_ERRNO_TEXTS)})"
)


def require_plain(answer):
    assert answer.headers["content-type"].startswith("text/html"), answer.url
    main = re.sub(r'<div class="copyable">.*?</div>', "", answer.text.partition("<main")[2])
    text = html.unescape(re.sub(r"<[^>]*>", " ", main))
    assert text.strip() and not FOR_OPERATORS.search(text), (answer.url, " ".join(text.split()))


def test_no_page_or_refusal_speaks_to_operators(api, rest, tenant, guest):
    rest.put("folder/file", b"text")
    link = share(rest.http, "folder", link=True)["url"]
    routes = [route for router in web.ROUTERS for route in router.routes]
    for token, paths in (tenant.token, ("", "absent/x", "folder/file")), (guest.token, ("folder",)):
        with signed_in(api.url, token) as form:
            for route, path in itertools.product(routes, paths):
                url = re.sub(r"{\w+}", path, route.path_format)
                if "GET" in route.methods:
                    answers = [form.get(url), form.get(f"{url}?cursor=x&version=9&page=x")]
                else:
                    answers = [] if url == "/sign-out" else [form.submit(url, version=9)]
                for answer in answers:
                    if answer.is_error or "text/html" in answer.headers.get("content-type", ""):
                        require_plain(answer)
            for url in ("/no/page", "/s/wrong", f"{link}/absent", f"{link}?page=x", "/spaces/x/"):
                require_plain(form.get(url, follow_redirects=True))


def test_a_pages_script_gets_the_pages_words_and_rest_its_own(api, rest, tenant):
    as_script = {"Accept": "application/json"}
    with signed_in(api.url, tenant.token) as form:
        missing = form.get("/download/absent", headers=as_script).json()
        malformed = form.get("/files/?sort=x", headers=as_script).json()
    assert missing["cause"] == "“absent” does not exist"
    assert not FOR_OPERATORS.search(f"{malformed['cause']}. {malformed['next_step']}")
    assert rest.http.get("/v1/content/absent").json()["cause"].endswith("No such file or directory")


def kinds_of(error):
    return {error.__name__}.union(*map(kinds_of, error.__subclasses__()))


def plain_words(tree):
    """The texts that a module gives to plain errors, itself or through its variables."""
    kinds, given, nodes = kinds_of(PlainError), [], list(ast.walk(tree))
    for each in nodes:
        if isinstance(each, ast.Call) and ast.unparse(each.func).split(".")[-1] in kinds:
            given += each.args
        elif isinstance(each, ast.ClassDef) and each.name in kinds:
            calls = (call for call in ast.walk(each) if isinstance(call, ast.Call))
            given += [a for c in calls if "__init__" in ast.unparse(c.func) for a in c.args]
    assigned = sorted((n for n in nodes if isinstance(n, ast.Assign)), key=lambda n: n.lineno)
    for name in [each for each in given if isinstance(each, ast.Name)]:
        earlier = (each for each in assigned if each.lineno < name.lineno)
        given += [each.value for each in earlier if ast.unparse(each.targets[0]) == name.id][-1:]
    parts = itertools.chain.from_iterable(map(ast.walk, given))
    return {str(each.value) for each in parts if isinstance(each, ast.Constant)}


def test_no_plain_error_in_the_source_speaks_to_operators():
    packages = bvfs_server, bvfs.catalog, bvfs.model, bvfs.namespace, bvfs.protocol, bvfs.search
    files = (file for each in packages for file in Path(each.__file__).parent.rglob("*.py"))
    texts = set().union(*(plain_words(ast.parse(file.read_text())) for file in files))
    assert len(texts) > 300
    assert [text for text in texts if FOR_OPERATORS.search(text) or text.endswith("@")] == []


@pytest.mark.parametrize(
    ("error", "said"),
    [
        (Refused(errno.ENOENT, b"/a/`bvfs` node"), "“a/`bvfs` node” does not exist."),
        (
            Refused(errno.EEXIST, b"x", "Pick another", hint="Pick another, or give --to"),
            "“x” already exists. Pick another.",
        ),
        (Refused(errno.EISDIR, b"/\xff"), "“\\xff” is a folder."),
        (Refused(errno.ELOOP, b"/a"), "“a” leads through too many symbolic links."),
        (Lacking("chunk", b"1"), "Some of what this needs is no longer kept."),
        (PlainError(errno.EINVAL, "The tenant's `node`", "Ask"), "The tenant's `node`. Ask."),
        (BvfsError(errno.EBUSY, "It reads as plain", "Do so"), "This cannot be done."),
        (Misuse("The cursor is wrong"), "This address or form is incomplete or out of date."),
        (NotFound("lock on /the tenant --node"), "There is no lock on /the tenant --node."),
        (
            OverQuota(9),
            "The organisation's quota of 9 B has no room for this. Ask for a larger quota.",
        ),
        (DiskFull(), "The server's storage is full. Tell whoever runs the server."),
    ],
)
def test_a_page_keeps_the_users_names_and_the_advice_that_they_can_follow(error, said):
    assert wording.sentence(error) == said


def test_the_command_line_and_the_apis_get_the_detail_and_the_hint():
    error = PlainError(errno.EINVAL, "It is gone", "Ask", detail="@4 is gone", hint="Give --at")
    assert str(wording.public(error)) == "@4 is gone. Give --at."
    assert wording.sentence(error) == "It is gone. Ask."


@pytest.mark.parametrize("name", ["client list.xlsx", "tenants.ods", "READ_ME", "Jo's --x `a`"])
def test_a_locked_files_name_is_never_taken_for_our_own_words(name):
    said = wording.sentence(FileLocked(EditLock(ROOT, name.encode(), "client@163.example")))
    assert said == f"'{name}' is locked by client@163.example. Ask them to unlock it."


@pytest.mark.parametrize("name", ["clients", "tenants"])
def test_a_spaces_name_is_never_taken_for_our_own_words(api, tenant, name):
    with new_user(api, tenant, Role.MEMBER) as member, signed_in(api.url, member.token) as form:
        let_in(new_space(tenant, name), member.email)
        taken = form.submit("/new-space", name=name)
        refused = form.submit("/add-member", space=name, email=member.email, role="owner")
    assert f"The name '{name}' is taken" in text_of(taken)
    assert f"As member of '{name}'," in text_of(refused)


def test_only_the_log_has_the_detail_of_a_fault(server, tenant, rest, monkeypatch, caplog):
    rest.put("file", b"text")
    link = "/s/" + share(rest.http, "file", link=True)["url"].rpartition("/")[2]
    client = TestClient(create_app(server), raise_server_exceptions=False)
    proof = re.search(r'name="proof" value="(\w+)"', client.get("/sign-in").text)[1]
    client.post("/sign-in", data={"proof": proof, "token": tenant.token}).raise_for_status()
    bearer = {"Authorization": f"Bearer {tenant.token}"}
    for fault in (*FAULTS, OSError(errno.ENOSPC, "No space left on device", DETAIL)):

        def fail(*_, fault=fault):
            raise fault

        monkeypatch.setattr(rates, "count_request", fail)
        for url, headers in (
            ("/files/", BROWSER),
            (link, BROWSER),
            (link, {}),
            ("/v1/me", bearer),
            ("/v1/me", {**bearer, "Accept": wire.MEDIA_TYPE}),
        ):
            caplog.clear()
            answer = client.get(url, headers=headers)
            assert answer.is_error and not re.search(b"/srv|Postgres|Redis", answer.content)
            assert DETAIL in caplog.text or isinstance(fault, OSError)  # Uvicorn logs that.
            if headers is BROWSER:
                require_plain(answer)


def test_a_real_store_that_lost_a_pack_stays_unnamed(api, rest, rpc, tenant):
    rest.put("file", b"precious")
    link = share(rest.http, "file", link=True)["url"]
    store = tenant.server.store_of(tenant.id)
    (pack,) = store.list("packs/")
    sound = store.read(pack.key)
    store.delete(pack.key)
    try:
        told = [rest.http.get(url).text for url in ("/v1/content/file", link)]
        with pytest.raises(grpc.RpcError) as caught:
            list(rpc.Download(ref={"path": "file"}))
        require_plain(rest.http.get(f"{link}?download", headers=BROWSER))
    finally:
        store.put(pack.key, sound)
    assert all("data on the server is damaged" in each for each in (*told, caught.value.details()))

from concurrent.futures import ThreadPoolExecutor

import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT
from bvfs.model.operations import SetLabel
from tests.server.rest import Rest, ok
from tests.servers import http_client


def found(rest, **query):
    return [item["path"] for item in rest.items("find", limit=1, **query)]


def test_tags_and_metadata_change_together_and_are_found(rest, http, tenant):
    for path in "d/a.md", "d-2/b.png", "c":
        rest.put(path, b"text")
        ok(rest.ask("PATCH", "labels", path, json={"add_tags": ["#Q3 Plan"], "meta": {"k": path}}))
    ok(http.put("/v1/tags/Q3-plan", json={"color": "red"}))
    refused = {"remove_tags": ["q3-plan"], "meta": {"a=b": "1"}}
    assert rest.ask("PATCH", "labels", "c", json=refused).status_code == 400
    tag = {"tag": "q3-plan", "color": "#e5484d"}
    assert ok(rest.ask("GET", "labels", "c")) == {"tags": [tag], "meta": {"k": "c"}}
    assert ok(rest.ask("GET", "tags", "d")) == [tag | {"count": 1}]
    assert found(rest, tag="Q3 plan") == ["/c", "/d/a.md", "/d-2/b.png"]
    assert found(rest, meta="k=c") == ["/c"]
    assert found(rest, type="image/*") == ["/d-2/b.png"]
    ok(rest.ask("DELETE", "", "c"))
    rest.put("c", b"again")
    assert ok(rest.ask("PATCH", "labels", "c", json={"meta": {"k": None}}))["tags"] == [tag]
    assert found(rest, meta="k") == ["/d/a.md", "/d-2/b.png"]
    assert tenant.check() == []


def test_links_and_backlinks(rest):
    rest.put("notes/a.md", b"See [[B]] and [this](gone.md).")
    rest.put("b.md", b"")
    ok(rest.ask("POST", "links", "notes", json={"path": "b.md", "relation": "about"}))
    assert [link["path"] for link in ok(rest.ask("GET", "links", "notes/a.md"))] == ["/b.md", None]
    assert ok(rest.ask("GET", "backlinks", "b.md")) == [
        {"path": "/notes", "kind": "manual", "text": "about"},
        {"path": "/notes/a.md", "kind": "wiki", "text": "B"},
    ]
    statuses = [rest.ask("DELETE", "links", "notes", to="b.md").status_code for _ in range(2)]
    assert statuses == [204, 404]


def test_another_tenant_sees_and_changes_no_label(rest, api, other_tenant):
    node = rest.put("a", b"text")["id"]
    ok(rest.ask("PATCH", "labels", "a", json={"add_tags": ["secret"]}))
    with http_client(api.url, other_tenant.token) as http:
        stranger = Rest(http)
        assert ok(stranger.ask("GET", "tags", "")) == []
        assert stranger.ask("PATCH", "labels", "", node=node, json={}).status_code == 404
        assert stranger.ask("POST", "links", "", json={"parent": node}).status_code == 404


@pytest.mark.parametrize(
    "label",
    [
        ("tag", b"Not Normal", b""),
        ("meta", b"k", b"\xff"),
        ("vacancy", b"a", b""),
        ("\0", b"", b""),
    ],
)
def test_a_push_of_a_malformed_label_is_refused(device, label):
    with pytest.raises(BvfsError, match=r"normal form|must be text"):
        device.apply(SetLabel(1, ROOT, *label))


def test_messages_sent_at_once_are_all_in_the_chat_and_its_file(rest, tenant):
    def send(number):
        body = {"text": f"word {number}", "data": {"n": number}}
        return ok(rest.ask("POST", "chats/c/messages", "", json=body))

    with ThreadPoolExecutor(3) as threads:
        sent = list(threads.map(send, range(9)))
    kept = rest.items("chats/c/messages", limit=4)
    assert sorted(kept, key=lambda message: message["data"]["n"]) == sent
    assert rest.read("chats/c.md").count(b"\nword ") == 9
    (chat,) = ok(rest.ask("GET", "chats", ""))
    assert (chat["id"], chat["node"]["type"], chat["node"]["slug"]) == ("c", "chat", "c.md")
    assert tenant.check() == []


@pytest.mark.parametrize("name", ["plan.canvas", "Sketch.EXCALIDRAW"])
def test_a_drawing_must_be_json_or_empty(rest, http, name):
    assert rest.put(name, b"")["size"] == 0
    assert rest.put(name, b'{"nodes": []}')["type"] in ("canvas", "whiteboard")
    for bad in b'{"nodes": [', b"NaN", b"\xff", b"[" * 100_000:
        reply = http.put(f"/v1/content/{name}", content=bad)
        assert reply.status_code == 400 and "not JSON" in reply.text
    assert rest.read(name) == b'{"nodes": []}'


def test_a_version_carries_app_data(rest, http):
    def put(content, app_data):
        return http.put("/v1/content/f", content=content, params={"app_data": app_data})

    ok(put(b"1", '{"zoom": 2}'))
    rest.put("f", b"2")
    for bad in "{", "9" * 400, r'"\ud800"', "[" * 300 + "]" * 300:
        assert put(b"3", bad).status_code == 400
    assert [each["app_data"] for each in rest.items("versions", "f", limit=1)] == [
        None,
        {"zoom": 2},
    ]

"""What providers do otherwise than MinIO. No request leaves this machine."""

import hashlib
import hmac
import os
import random
import re
from urllib.parse import parse_qs, urlsplit

import pytest
from botocore.awsrequest import AWSResponse
from botocore.httpsession import URLLib3Session

from bvfs.stores.protocol import MissingObject, ObjectExists, StoreRefused
from bvfs.stores.urls import open_store
from tests.backups import recovered, verified_rows
from tests.mounts import SEED
from tests.stores.relay import error, relaying
from tests.vaults import driving


@pytest.fixture
def relay(bucket, monkeypatch):
    with relaying(bucket, monkeypatch) as relay:
        yield relay


def shuffling(request, chance=random.Random(SEED)):  # noqa: B008
    if "list-type=2" in request.path:
        status, headers, body = request.forward()
        items = re.findall(rb"<Contents>.*?</Contents>", body, re.S)
        mixed = chance.sample(items, len(items))
        return status, headers, body.replace(b"".join(items), b"".join(mixed))


def refusing(status, code):
    return lambda request: error(status, code) if "If-None-Match" in request.headers else None


def ignoring(store):
    def habit(request):
        if "If-None-Match" in request.headers:
            store.put(request.path.partition("/vault/")[2], request.body)
            return 200, [("ETag", '"0"')], b""

    return habit


@pytest.mark.parametrize("habit", [shuffling, refusing(501, "NotImplemented")])
async def test_a_vault_is_backed_up_collected_and_taken_over(bucket, relay, tmp_path, habit):
    relay.habit = habit
    async with driving(tmp_path / "v", store=bucket.url) as vault:
        for n in range(4):
            await vault.write(b"/%d" % n, b"%d" % n)
            await vault.commits.sync()
        assert (await recovered(bucket.url, tmp_path / "r"))[1] == verified_rows(tmp_path / "v")
        await vault.remote.upkeep.collect(0)
    found, rows = await recovered(bucket.url, tmp_path / "r", take_over=True)
    assert rows == verified_rows(tmp_path / "v") and not found.damage + found.bypassed


@pytest.mark.parametrize("kind", ["honours", "ignores", "501", "400"])
def test_what_a_store_does_with_the_condition_is_found_out_once(bucket, relay, kind):
    store = open_store(bucket.url)
    habits = {"501": refusing(501, "NotImplemented"), "400": refusing(400, "InvalidArgument")}
    relay.habit = {"honours": relay.habit, "ignores": ignoring(store), **habits}[kind]
    store.put("a", b"first", if_absent=True)
    assert store.abilities.enforces_if_absent == (kind == "honours")
    for each in store, open_store(bucket.url):
        with pytest.raises(ObjectExists):
            each.put("a", b"second", if_absent=True)
    assert store.read("a") == b"first" and [found.key for found in store.list()] == ["a"]
    relay.seen.clear()
    store.put("b", b"", if_absent=True)
    requests = [request.command for request in relay.seen][:2]
    assert requests == (["PUT"] if kind == "honours" else ["GET", "PUT"])


def test_a_passing_refusal_is_not_taken_for_one_of_the_condition(bucket, relay):
    store = open_store(bucket.url)
    relay.habit = lambda request: error(400, "Odd") if request.command == "PUT" else None
    with pytest.raises(StoreRefused):
        store.put("a", b"", if_absent=True)
    relay.habit = lambda _: None
    store.put("a", b"", if_absent=True)
    assert store.abilities.enforces_if_absent


def test_gcs_gets_its_own_condition_under_its_own_signature(bucket, relay):
    def sign(key, text):
        return hmac.new(key, text.encode(), hashlib.sha256).digest()

    def as_gcs(request):
        headers = {name.lower(): value for name, value in request.headers.items()}
        if headers.get("x-goog-if-generation-match") != "0":
            return None
        assert not any(name.startswith(("x-amz-", "if-none")) for name in headers)
        names = sorted(name for name in headers if name.startswith(("x-goog-", "host")))
        lines = [f"{name}:{headers[name]}" for name in names]
        body = hashlib.sha256(request.body).hexdigest()
        canonical = "\n".join(["PUT", request.path, "", *lines, "", ";".join(names), body])
        day = (moment := headers["x-goog-date"])[:8]
        secret = b"GOOG4" + os.environ["AWS_SECRET_ACCESS_KEY"].encode()
        key = sign(sign(sign(sign(secret, day), "auto"), "storage"), "goog4_request")
        scope = f"{day}/auto/storage/goog4_request"
        digest = hashlib.sha256(canonical.encode()).hexdigest()
        signature = sign(key, f"GOOG4-HMAC-SHA256\n{moment}\n{scope}\n{digest}").hex()
        assert headers["authorization"] == (
            f"GOOG4-HMAC-SHA256 Credential={os.environ['AWS_ACCESS_KEY_ID']}/{scope}, "
            f"SignedHeaders={';'.join(names)}, Signature={signature}"
        )
        if request.path in held:
            return error(412, "PreconditionFailed")
        held.add(request.path)
        return 200, [("ETag", '"0"')], b""

    held, relay.habit = set(), as_gcs
    store = open_store("gs" + bucket.url.removeprefix("s3") + "/naïve name")
    store.put("a", b"first", if_absent=True)
    assert store.abilities.enforces_if_absent
    with pytest.raises(ObjectExists):
        store.put("a", b"second", if_absent=True)


@pytest.fixture
def aws(monkeypatch):
    """Answers in place of the network, as AWS does for a bucket in `aws.region`."""

    class Aws:
        region = "us-east-1"

        def send(self, request):
            is_right = f"/{self.region}/s3/".encode() in request.headers["Authorization"]
            status, _, body = error(404, "NoSuchKey") if is_right else error(301, "Moved")
            reply = AWSResponse(request.url, status, {"x-amz-bucket-region": self.region}, None)
            reply._content = body
            return reply

    monkeypatch.setattr(URLLib3Session, "send", (aws := Aws()).send)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "key")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "secret")
    return aws


@pytest.mark.parametrize(
    ("setting", "region", "bucket_name", "start"),
    [
        ("", "eu-west-2", "files", "files.s3.eu-west-2.amazonaws.com/k"),
        (
            "AWS_DEFAULT_REGION=us-west-2",
            "eu-west-2",
            "files",
            "files.s3.eu-west-2.amazonaws.com/k",
        ),
        ("AWS_REGION=af-south-1", "af-south-1", "files", "files.s3.af-south-1.amazonaws.com/k"),
        ("", "eu-west-2", "my.files", "s3.eu-west-2.amazonaws.com/my.files/k"),
        ("AWS_ENDPOINT_URL=https://localhost", "elsewhere", "files", "localhost/files/k"),
    ],
)
def test_urls_are_signed_for_the_buckets_region_and_host(
    aws, monkeypatch, setting, region, bucket_name, start
):
    if setting:
        monkeypatch.setenv(*setting.split("="))
    aws.region, store = region, open_store(f"s3://{bucket_name}").inner
    for url in store.presign("k", 60), store.presign("k", 60, put_size=1):
        assert url.startswith(f"https://{start}?")
        assert parse_qs(urlsplit(url).query)["X-Amz-Credential"][0].split("/")[2] == region


def test_a_bucket_that_is_down_is_not_asked_for_each_url(bucket, relay):
    relay.habit, store = lambda _: error(503, "SlowDown"), open_store(bucket.url).inner
    assert len({store.presign(key, 60) for key in "abc"}) == 3 and len(relay.seen) == 1


def test_aws_region_comes_before_the_default_region(bucket, relay, monkeypatch):
    monkeypatch.setenv("AWS_REGION", "eu-north-1")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-west-1")
    open_store(bucket.url).put("a", b"")
    assert "/eu-north-1/s3/" in relay.seen[0].headers["Authorization"]


def test_renewed_credentials_are_read(bucket, monkeypatch, tmp_path):
    def write(key, secret):
        file.write_text(f"[default]\naws_access_key_id={key}\naws_secret_access_key={secret}\n")

    right = os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(file := tmp_path / "credentials"))
    store = open_store(bucket.url).inner
    write("lapsed", "lapsed")
    with pytest.raises(StoreRefused, match="credentials"):
        store.read("a")
    write(*right)
    store.put("a", b"a")
    for half_written in "", "[defa", "[default]\naws_access_key_id=new":
        file.write_text(half_written)
        with pytest.raises(MissingObject):
            store.read("b")
    write("renewed", "renewed")  # A server that only signs URLs is never refused itself.
    assert "Credential=renewed" in store.presign("a", 60)

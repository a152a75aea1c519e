import sys

import pytest

from bvfs.stores.urls import BadStoreUrl, normal_url, open_store
from tests.mounts import run


@pytest.mark.parametrize(
    ("typed", "normal"),
    [
        ("s3://bucket", "s3://bucket"),
        ("S3://bucket/", "s3://bucket"),
        ("gs://my_bucket.x//A b/c/", "gs://my_bucket.x/A b/c"),
        ("az://container/a", "az://container/a"),
        ("file:///mnt//disk/./a/", "file:///mnt/disk/a"),
        ("file://localhost/mnt", "file:///mnt"),
        ("file:////mnt", "file:///mnt"),
        ("file:///a b#c?d@é", "file:///a%20b%23c%3Fd%40%C3%A9"),
        ("file:///\udcff", "file:///%FF"),
    ],
)
def test_a_url_has_one_spelling(typed, normal):
    assert normal_url(typed) == normal_url(normal) == open_store(typed).url == normal


@pytest.mark.parametrize(
    "url",
    [
        *("", "/mnt/disk", "bucket", "ftp://host/a", "s3:bucket", "s3://", "s3:///a", "s3://a"),
        *("file://", "file://mnt/disk", "file:///a%00", "az://Upper", "s3://host:9000/bucket"),
        *("s3://bucket/../a", "s3://bucket/a\n", "s3://bucket/\udcff", "s3://bucket/" + "a" * 600),
    ],
)
def test_a_bad_url_is_refused(url):
    with pytest.raises(BadStoreUrl):
        normal_url(url)


@pytest.mark.parametrize(
    "url",
    [
        "s3://key:hunter2@bucket/a",
        "s3://key:hun/hunter2@bucket",
        "s3://key:hunter2/a",
        "az://container/a?sig=hunter2",
        "https://key:hunter2@host/bucket",
        "file://key:hunter2@host/a",
        "AccountName=a;AccountKey=hunter2",
    ],
)
def test_a_url_with_a_secret_is_refused_and_not_quoted(url):
    with pytest.raises(BadStoreUrl) as raised:
        open_store(url)
    assert "hunter2" not in str(raised.value)


def test_no_sdk_is_imported_until_its_store_is_opened(tmp_path):
    script = (
        "import sys; from bvfs.stores.urls import *\n"
        f"normal_url('s3://bucket'), normal_url('az://bucket'), open_store({tmp_path.as_uri()!r})\n"
        "print({'boto3', 'botocore', 'azure'} & set(sys.modules))"
    )
    assert run(sys.executable, "-c", script).stdout == "set()\n"

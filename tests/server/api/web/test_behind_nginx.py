"""The manual's nginx in front of a server on MinIO, with a browser and a mount coming through."""

import re
import ssl
from dataclasses import replace
from pathlib import Path

import httpx
import pytest

from bvfs.model.limits import MIB
from bvfs_server.dev.processes import Child, find_program, free_port
from bvfs_server.services.server import Server
from tests.mounts import Mount, bvfs, eventually, noise, require, run
from tests.server.browser import people
from tests.servers import new_tenant, running_api

MANUAL = Path(__file__).parents[4] / "docs" / "tls.md"
AROUND = """daemon off; master_process off; pid {0}/pid; error_log stderr; events {{}}
http {{ access_log {0}/access.log; client_body_temp_path {0}; proxy_temp_path {0};
fastcgi_temp_path {0}; uwsgi_temp_path {0}; scgi_temp_path {0};
{1} }}"""


def start_nginx(folder, port, upstream):
    require(program := find_program("nginx"), "nginx, which scripts/services installs")
    run(
        *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-noenc", "-subj", "/CN=bvfs"),
        *("-addext", "subjectAltName=IP:127.0.0.1"),
        *("-keyout", folder / "privkey.pem", "-out", folder / "fullchain.pem"),
    )
    site = re.search(r"```text\n(server .*?)```", MANUAL.read_text(), re.DOTALL)[1]
    site = site.replace("listen 443", f"listen 127.0.0.1:{port}")
    site = site.replace("/etc/ssl/bvfs", str(folder)).replace("http://127.0.0.1:8470", upstream)
    (folder / "nginx.conf").write_text(AROUND.format(folder, site))
    child = Child([program, "-e", "stderr", "-c", folder / "nginx.conf"], folder / "nginx.log")
    child.wait_until(lambda: child.listens_on(port))
    return child


@pytest.fixture
def site(server, bucket, tmp_path):
    """Its address, and a tenant."""
    url = f"https://127.0.0.1:{(port := free_port())}"
    settings = replace(server.settings, store_url=bucket.url, public_url=url)
    with (
        Server(settings) as own,
        new_tenant(own) as tenant,
        running_api(settings, tmp_path) as api,
    ):
        nginx = start_nginx(tmp_path, port, api.url)
        yield url, tenant
        nginx.stop()


def test_an_upload_a_link_and_a_mount_go_through(site, browser, folder, tmp_path):
    (url, tenant), film, certificate = site, noise(1, 9 * MIB), tmp_path / "fullchain.pem"
    env = {"SSL_CERT_FILE": str(certificate), "XDG_CONFIG_HOME": str(folder / "config")}
    bvfs("login", url, input=tenant.token + "\n", env=env)
    with (
        people(browser, url, "mouse") as new_person,
        Mount(folder / "files", folder / "vault", env=env).mount("--server", url) as mount,
    ):
        me = new_person(ignore_https_errors=True).sign_in(tenant.token)
        assert [cookie["secure"] for cookie in me.context.cookies()] == [True]
        me.upload({"film.bin": film})
        me.is_told("Uploaded “film.bin”.")
        eventually((mount.path / "film.bin").exists, "the upload reaches the mount")
        assert (mount.path / "film.bin").read_bytes() == film

        (mount.path / "notes.txt").write_text("from the mount")
        mount.sync()
        me.goto("/shares/notes.txt")
        me.click("Make a link")
        link = me.get_by_role("status").locator("code").inner_text()
        outsider = new_person(ignore_https_errors=True)
        outsider.goto(link)
        assert outsider.download(outsider.control("Download"))[1].read_text() == "from the mount"

    assert link.startswith(f"{url}/s/")
    assert link.rpartition("/")[2] not in (tmp_path / "access.log").read_text()
    trust = ssl.create_default_context(cafile=certificate)
    assert httpx.get(f"{url}/metrics", verify=trust, trust_env=False).status_code == 404

"""Each page's examples, as they are written, on real mounts, MinIO and Postgres."""

import getpass
import json
import os
import re
import shutil
import signal
from dataclasses import replace

import httpx
import pytest

from bvfs.model.units import DAY
from bvfs_server.dev.processes import free_port, is_listening
from bvfs_server.services.accounts import tenants, users
from bvfs_server.services.accounts.callers import Role
from tests.backups import objects
from tests.clocks import ago
from tests.documents import pdf
from tests.manual import PAGES, Reader, examples
from tests.mount.programs.trees import assert_same, record
from tests.mounts import MIB, bvfs_here, eventually, noise, require_programs
from tests.server.pages import Form
from tests.servers import administer

SCENES = {}


def scene(function):
    """Sets up what the page of its name takes for granted, and checks what its examples did."""
    SCENES[function.__name__.replace("_", "-")] = function
    return function


def in_a_new_vault(reader, need):
    reader.mount()


@pytest.mark.parametrize("name", [name for name in PAGES if examples(PAGES[name].read_text())])
def test_the_examples_work(name, folder, request):
    with Reader(PAGES[name], folder) as reader:
        SCENES.get(name, in_a_new_vault)(reader, request.getfixturevalue)


def test_every_scene_has_its_page():
    assert [name for name in SCENES if not examples(PAGES[name].read_text())] == []


def asked(*words):
    return json.loads(bvfs_here(*words, "--json").stdout)


def mount_an_old_vault(reader, files):
    """It got these files 100 days ago."""
    vault, tree = reader.folder / "old", reader.folder / "tree"
    for name, data in files.items():
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_bytes(data)
    with ago(100 * DAY):
        bvfs_here("init", vault)
        bvfs_here("put", f"{tree}/.", "/", "--vault", vault)
    reader.mount("vault", "--vault", vault)


def use_server(reader, need):
    api, tenant = need("api"), need("tenant")
    reader.stand_ins |= {"https://files.example.org": api.url, "acme": tenant.name}
    reader.env |= {"BVFS_SERVER": api.url, "BVFS_TOKEN": tenant.token}
    return need("http")


def use_own_server(reader, database, store):
    """Gives the address at which `serve` will answer."""
    reader.stand_ins["s3://bucket/prefix"] = store
    for name in "bvfs", "empty":
        reader.stand_ins[f"postgresql://bvfs:PASSWORD@db/{name}"] = database
    reader.env["BVFS_PORT"] = free_port()
    return f"http://127.0.0.1:{reader.env['BVFS_PORT']}"


def who_is(url, token):
    eventually(lambda: is_listening(httpx.URL(url).port), "the server", 90)
    headers = {"Authorization": f"Bearer {token}"}
    return httpx.get(f"{url}/v1/me", headers=headers, trust_env=False, timeout=60).json()["role"]


def write_a_project(reader):
    reader.varying.append(r"@\d+")  # How many changes `cp -a` makes depends on its version.
    reader.shell(
        "mkdir project; echo 'print(\"hello\")' >project/main.py; echo plan >project/notes.md"
    )


def default_vault(reader, name):
    (vault,) = reader.home.glob(f".local/share/bvfs/{name}-*")
    return vault


@scene
def README(reader, need):
    reader.stand_ins["you"] = getpass.getuser()
    reader.mount()
    reader.stand_ins["49af"] = reader.follow().splitlines()[1][:8]


@scene
def timeline(reader, need):
    reader.stand_ins["you"] = getpass.getuser()
    reader.mount()


@scene
def getting_started(reader, need):
    reader.stand_ins["B  you"] = f"B  {getpass.getuser()}"
    reader.follow("Unmount")
    assert os.listdir(reader.home / "vault") == []
    reader.mount()
    assert reader.shell("cat letters/*") == "Dear Sir\nPlease close my account.\n"


@scene
def installing(reader, need):
    reader.shell("bvfs mount ~/vault; echo secret >vault/file")
    reader.stand_ins["vault-ff87acc0bafe"] = default_vault(reader, "vault").name
    reader.follow()
    assert [path.name for path in reader.home.rglob("*") if path.is_file()] == ["vaults.json"]
    listed = reader.shell("bvfs vaults --json")  # It has the mounts of other tests too.
    assert listed.startswith("[") and str(reader.home) not in listed


@scene
def projects(reader, need):
    reader.stand_ins["by you"] = f"by {getpass.getuser()}"
    reader.stand_ins["s3://my-bucket"] = need("bucket").url
    write_a_project(reader)
    reader.follow()
    assert reader.shell("diff -r project.before-bvfs project") == ""
    reader.stand_ins["project-c8fea96959f8"] = (vault := default_vault(reader, "project")).name
    reader.follow("Survive the loss of the disk")
    reader.lose_mounts()
    shutil.rmtree(vault)
    reader.follow()
    assert reader.shell("cat project/*") == 'print("hello")\nplan\n'


@scene
def agents(reader, need):
    write_a_project(reader)
    reader.follow("Let agents work apart")
    assert reader.shell("ls vault/*") == "main.py\ntest_main.py\n"


@scene
def unsynced(reader, need):
    use_server(reader, need)
    for device in "laptop", "desktop":
        reader.mount(device, "--server", reader.env["BVFS_SERVER"], "--device", device)
    reader.follow()
    assert asked("config", reader.home / "laptop")["unsynced"][0] == "node_modules/"


@scene
def conflicts(reader, need):
    use_server(reader, need).put(
        "/v1/content/plan.txt", content=b"Meet on Monday\nRoom 12\n"
    ).raise_for_status()
    for device in "laptop", "desktop":
        reader.mount(device, "--server", reader.env["BVFS_SERVER"], "--device", device)
    reader.follow("A fork and its origin")
    assert asked("status", reader.home / "laptop")["conflicts"] == 0


@scene
def locking(reader, need):
    (http := use_server(reader, need)).put("/v1/content/design.psd", content=b"").raise_for_status()
    reader.mount("team", "--server", reader.env["BVFS_SERVER"])
    reader.follow()
    assert http.get("/v1/content/design.psd").text == "the new design\n"


@scene
def troubleshooting(reader, need):
    reader.shell("bvfs mount ~/vault; echo kept >vault/kept; echo gone >vault/gone; rm vault/gone")
    bvfs_here("sync", reader.home / "vault")
    os.kill(pid := asked("status", reader.home / "vault")["pid"], signal.SIGKILL)
    eventually(lambda: not os.path.exists(f"/proc/{pid}/fd/0"), "the crash")
    reader.follow('"No space left on device"')
    assert asked("trash", "list", reader.home / "vault") == []
    assert reader.shell("cat vault/*") == "kept\n"

    store = f"file://{reader.folder}/store"
    reader.stand_ins["s3://my-bucket/files"] = store
    reader.shell(f"""
        bvfs mount files --store {store}; bvfs sync files
        bvfs recover --store {store} --vault other --take-over
        echo unsent >files/unsent.txt; ! bvfs sync files""")
    printed = reader.follow()
    assert "another vault took over its store" in printed and "/unsent.txt" in printed
    assert (reader.home / "new/unsent.txt").read_text() == "unsent\n"
    reader.lose_mounts()

    bvfs_here("init", vault := reader.home / "notes.vault")
    bvfs_here("put", PAGES["troubleshooting"], "page", "--vault", vault)
    (vault / "catalog.db").write_bytes(noise(1, 8192))
    reader.follow()
    assert (reader.home / "notes/page").read_text() == PAGES["troubleshooting"].read_text()


@scene
def mounting(reader, need):
    reader.stand_ins["/data"] = reader.folder / "data"
    assert str(reader.home / ".local/share/bvfs") in reader.follow("Mounting and unmounting")
    assert os.path.ismount(reader.home / "photos") and not os.path.ismount(reader.home / "notes")


@scene
def past(reader, need):
    mount_an_old_vault(reader, {"notes.md": b"TODO\n"})
    (reader.cwd / "notes.md").write_text("done\n")
    reader.follow("Snapshots")
    assert len(os.listdir(reader.cwd / ".bvfs/snapshots")) == 1
    assert reader.follow("The .bvfs folder").endswith(
        "< TODO\n---\n> done\n.bvfs/history/notes.md/1\n"
    )


@scene
def forks(reader, need):
    reader.mount()
    reader.shell("mkdir project; echo old >project/main.py")
    reader.env["EDITOR"] = "sed -i s/old/new/"
    assert "-old\n+new\n" in reader.follow()
    assert reader.shell("ls; cat project/main.py") == "project\nnew\n"
    reader.follow("Git")
    assert reader.shell("git -C code log -1 --format=%s; git -C code status -s") == "Greet\n"


@scene
def search(reader, need):
    from huggingface_hub.constants import HF_HUB_CACHE

    reader.env["HF_HUB_CACHE"] = HF_HUB_CACHE  # The model is fetched once for all tests.
    files = {
        "plan.txt": "Café: the annual report, and its budget".encode(),
        "loan.txt": b"The mortgage debt is paid back to the lender each month",
        "src/main.c": b"// FIXME\n",
        "secret.txt": b"password=1\n",
        "march.pdf": pdf("An invoice"),
    }
    mount_an_old_vault(reader, files)
    (reader.cwd / "secret.txt").unlink()
    printed = reader.follow()
    assert printed.startswith("plan.txt\n") and "loan.txt" in printed
    grepped = "src/main.c:1:// FIXME\nsecret.txt:1:password=1\nsecret.txt@1:1:password=1\n"
    assert printed.endswith(grepped + "march.pdf\n")


@scene
def labels(reader, need):
    reader.mount()
    (reader.cwd / "report.pdf").write_bytes(pdf("The budget"))
    (reader.cwd / "figures.csv").touch()
    assert reader.follow().count("report.pdf\n") == 3
    messages = json.loads(reader.follow("Chats"))
    assert [each["data"] for each in messages] == [None, {"tokens": 12}]


@scene
def fsspec(reader, need):
    mount_an_old_vault(reader, {"sales.csv": b"sold\n1\n"})
    (reader.cwd / "sales.csv").write_text("sold\n2\n")
    reader.stand_ins["/srv/vault"] = vault = reader.folder / "served"
    bvfs_here("init", vault)
    bvfs_here("put", reader.cwd / "sales.csv", "reports/", "--vault", vault)
    bvfs_here("snapshot", "create", "release", "--vault", vault)
    shown = "import atexit; atexit.register(lambda: print(*before.sold, *today.sold))"
    assert reader.follow(given=shown) == "1 2\n"
    assert bvfs_here("ls", "old-reports", "--vault", vault).stdout == "sales.csv\n"


@scene
def upkeep(reader, need):
    mount_an_old_vault(reader, {"app/.env": (secret := noise(1, 100)), "log": b"first"})
    for number in range(10):
        (reader.cwd / "log").write_text(str(number))
    assert "Erased 1 version" in reader.follow()
    reader.follow("A leaked secret")
    files = [path for path in (reader.folder / "old").rglob("*") if path.is_file()]
    assert not any(secret in path.read_bytes() for path in files)


@scene
def space(reader, need):
    mount_an_old_vault(reader, {"log": b"first"})
    assert "Total" in reader.follow("What a vault takes")
    assert "50G" in reader.follow("The budget")


def lasting_facts(top):
    passing = {"inode", "atime", "ctime"}
    return {
        path: {key: value for key, value in facts.items() if key not in passing}
        for path, facts in record(top).items()
    }


@scene
def buckets(reader, need):
    bucket = need("bucket")
    reader.stand_ins |= {f"{name}=...": f"{name}={value}" for name, value in bucket.env.items()}
    reader.stand_ins["s3://my-bucket"] = bucket.url
    reader.follow()
    assert objects(f"{bucket.url}/files")


@scene
def backup(reader, need):
    need("root")
    require_programs("rsync")
    bucket, home, vaults = need("bucket"), reader.folder / "home", reader.folder / "lib"
    reader.stand_ins |= {f"{name}=...": f"{name}={value}" for name, value in bucket.env.items()}
    reader.stand_ins["/etc/bvfs"] = reader.folder / "etc"
    reader.stand_ins |= {"s3://my-bucket": bucket.url, "/home": home}
    reader.stand_ins |= {"/var/lib/bvfs": vaults, "/mnt": reader.folder / "mnt"}
    (home / "notes").mkdir(parents=True)
    (home / "notes/gone").write_text("only on the first night")
    (home / "large").write_bytes(noise(1, 6 * MIB))
    os.link(home / "large", home / "linked")
    os.setxattr(home / "large", "user.colour", b"green")
    os.chown(home / "notes", 1234, 1234)
    (home / "shortcut").symlink_to("notes")
    (home / "sparse").write_text("and a hole")
    os.truncate(home / "sparse", 8 * MIB)
    (home / "ann").mkdir()
    (home / "ann/notes").write_text("Ann's")
    reader.env |= {**bucket.env, "BVFS_PASSPHRASE": "a long passphrase"}
    reader.follow("Back up")
    (home / "notes/gone").unlink()
    (home / "notes/new").write_text("since the second night")
    reader.run(reader.latest)
    reader.follow("Get a night or a file back")
    assert (reader.home / "notes-from-backup").read_text() == "Ann's"
    assert_same(expected := lasting_facts(home), lasting_facts(reader.home / "restored"), "A night")
    reader.shell(f"bvfs rm /files/notes/new --vault {vaults}/backup")  # As a night cut short might.
    shutil.rmtree(vaults)
    shutil.rmtree(home)
    reader.follow("When the machine is gone")
    assert_same(expected, lasting_facts(home), "After the recovery")
    vanishing = "BASH_FUNC_rsync%%"  # rsync ends as it does when a file has vanished.
    reader.env[vanishing] = '() { command rsync "$@" && return 24; }'
    reader.follow("With rsync instead")
    [copied] = (reader.folder / "mnt/backup/.bvfs/snapshots").glob("nightly-*/copied")
    assert (copied / "notes/new").read_text() == "since the second night"
    assert (home / "sparse").stat().st_blocks * 512 < MIB


@scene
def recovery(reader, need):
    url, lost = need("bucket").url, reader.folder / "lost"
    bvfs_here("init", lost, "--store", f"{url}/first")
    bvfs_here("put", PAGES["recovery"], "page", "--vault", lost)
    shutil.rmtree(lost)
    reader.stand_ins["s3://BUCKET/PREFIX"] = f"{url}/first"
    reader.follow()
    assert (reader.home / "files/page").read_text() == PAGES["recovery"].read_text()
    reader.stand_ins["s3://BUCKET/PREFIX"] = f"{url}/second"
    reader.follow("Moving to another store")
    assert objects(f"{url}/second", "packs/") == objects(f"{url}/first", "packs/") != {}


@scene
def server(reader, need):
    database = need("new_database")()
    # The script would install bvfs, and the reader would wait for the server to be ready.
    reader.stand_ins["scripts/run server --dir ~/bvfs-server"] = (
        "bvfs-server dev --port 0 --dir ~/bvfs-server &\n"
        "until [ -e ~/bvfs-server/env ]; do kill -0 $!; sleep 0.1; done"
    )
    reader.follow("Try it")
    (reader.home / "team/file").write_text("shared")
    bvfs_here("sync", reader.home / "team")
    assert any(reader.home.glob("bvfs-server/store/*/packs/*/*"))

    url = use_own_server(reader, database, need("bucket").url)
    assert who_is(url, token_in(reader.follow("Run it"))) == "owner"


@scene
def operating(reader, need):
    lost, bucket = need("own_server"), need("bucket")
    _, token = tenants.create(lost.pool, "acme", "owner@example.org")
    administer(lost.settings, "backup")
    settings = replace(lost.settings, database_url=need("new_database")())
    url = use_own_server(reader, settings.database_url, settings.store_url)
    reader.follow("Backup and recovery")
    assert who_is(url, token) == "owner"

    reader.env |= settings.environment()
    reader.stand_ins |= {"s3://acme-eu": bucket.url, "az://spare": f"{bucket.url}/spare"}
    reader.stand_ins["STANDARD_IA"] = "REDUCED_REDUNDANCY"  # MinIO has no other.
    assert f"{bucket.url}/cold" in reader.follow("Placement")


@scene
def sync(reader, need):
    use_server(reader, need).put("/v1/content/file", content=b"shared").raise_for_status()
    reader.follow(input=reader.env.pop("BVFS_TOKEN"))
    assert (reader.home / "team/file").read_text() == "shared"
    assert asked("status", reader.home / "team")["device"] == "laptop"


def token_in(printed):
    (line,) = (line for line in printed.splitlines() if line.startswith("token"))
    return line.split()[-1]


def publish_reports(http):
    for name in "reports/q3.pdf", "reports/notes.txt", "private":
        http.put(f"/v1/content/{name}", content=name.encode()).raise_for_status()


def link(http, path, **terms):
    return http.post("/v1/shares", json={"path": path, "link": True, **terms}).json()


def token_after(printed):
    """Of the user who follows the invitation in it, and makes one on the page."""
    link = httpx.URL(re.search(r"\S+/join/\S+", printed)[0])
    with Form(link.join("/")) as form:
        form.load(link)
        form.submit(link, password="a long password", password_again="a long password")
        form.load("/account")
        made = form.submit("/new-token", name="laptop")
        return re.search(r"bvfs_\w{97}", form.get(made.headers["location"]).text)[0]


@scene
def accounts(reader, need):
    http = use_server(reader, need)
    token = token_after(reader.follow("Invite someone"))
    assert "nightly" in reader.follow("Connect a computer")
    assert token_after(reader.follow("Passwords")) != token
    reader.follow("Roles")
    assert [each["user"] for each in http.get("/v1/users").json()] == ["owner@example.org"]


@scene
def team(reader, need):
    publish_reports(http := use_server(reader, need))
    invitation = reader.follow("Add the members", input=reader.env.pop("BVFS_TOKEN"))
    reader.follow("Mount the team's files", input=token_after(invitation))
    guest = token_after(reader.follow("Share with a guest"))
    reader.env["XDG_CONFIG_HOME"] = reader.folder / "guest"
    reader.follow(input=guest)
    assert sorted(os.listdir(reader.home / "reports")) == ["notes.txt", "q3.pdf"]

    reader.env["XDG_CONFIG_HOME"] = None
    assert http.get(reader.follow("Send a link").strip()).text == "reports/q3.pdf"
    shares = {each["path"]: each["id"] for each in http.get("/v1/shares").json()}
    reader.stand_ins["ID"] = shares["/reports/q3.pdf"]
    reader.follow("Take access away")
    assert [each["path"] for each in http.get("/v1/shares").json()] == ["/reports"]


@scene
def spaces(reader, need):
    http, tenant = use_server(reader, need), need("tenant")
    users.add(tenant.server.pool, tenant.id, "member@example.org", Role.MEMBER)
    reader.follow("Make a space")
    reader.shell("echo few >design/plan.txt; bvfs sync design")
    assert http.get("/spaces/design/v1/content/plan.txt").text == "few\n"
    reader.follow("Remove a member")
    assert len(http.get("/v1/spaces/design/members").json()) == 1


@scene
def sharing(reader, need):
    require_programs("curl")
    publish_reports(http := use_server(reader, need))
    reader.stand_ins |= {
        "q3.pdf URL": f"q3.pdf {link(http, 'reports/q3.pdf')['url']}",
        "reports.zip URL": f"reports.zip {link(http, 'reports')['url']}",
        "URL": link(http, "reports", password="PASSWORD")["url"],
    }
    assert reader.follow("Links") == "reports/notes.txt"
    assert (reader.home / "q3.pdf").read_text() == "reports/q3.pdf"
    assert (reader.home / "reports.zip").read_bytes().startswith(b"PK")


@scene
def api(reader, need):
    require_programs("curl")
    http = use_server(reader, need)
    (reader.cwd / "plan.txt").write_text("p" * 200)
    (reader.cwd / "film.mp4").write_bytes(film := noise(1, MIB))
    printed = reader.follow()
    assert "}" + "p" * 100 + "{" in printed and "next_step" not in printed
    assert http.get("/v1/content/plan.txt").text == "p" * 200
    given = f"server, token = {reader.env['BVFS_SERVER']!r}, {reader.env['BVFS_TOKEN']!r}"
    reader.follow("Large uploads", given=given)
    assert http.get("/v1/content/films/film.mp4").content == film

from concurrent.futures import ThreadPoolExecutor, wait

from bvfs_server.dev.processes import LOOPBACK, free_port, start_api
from tests.server.clients import Device
from tests.server.rest import ok
from tests.servers import http_client


def test_a_server_that_stops_answers_those_who_wait_for_changes(server, tenant, tmp_path):
    log, port = tmp_path / "api.log", free_port()
    child = start_api(server.settings, log, port)
    with (
        http_client(f"http://{LOOPBACK}:{port}", tenant.token) as http,
        ThreadPoolExecutor() as pool,
    ):
        try:
            device = Device(http)
            head = device.pull(0).head
            pull = pool.submit(device.pull, head, 30)
            changes = pool.submit(http.get, "/v1/changes", params={"cursor": "now", "wait": 30})
            assert not wait([pull, changes], timeout=2).done
        finally:
            child.stop()
        assert pull.result().head == head
        assert ok(changes.result())["items"] == []
    assert "Traceback" not in log.read_text()

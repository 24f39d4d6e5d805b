import pytest

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="package")
def client(tmp_path_factory):
    """Two worker processes on loopback. The client is not the default, so nothing reaches it unless it is passed."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    options |= {"local_directory": str(tmp_path_factory.mktemp("workers")), "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client

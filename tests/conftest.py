import os
import uuid

import pytest
from hypothesis import HealthCheck, settings

from examples.local_s3 import BUCKET, local_s3, s3_environment
from streamcit.messages import Message

# No process of the suite may look for real credentials or a real endpoint.
for name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[name]
os.environ.update(
    s3_environment("http://127.0.0.1:9"),
    OPENBLAS_NUM_THREADS="1",
    HF_HUB_OFFLINE="1",
    STREAMCIT_COMPILE="always",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def messages_keep_both_spellings(monkeypatch):
    def refuse(message, _):
        pytest.fail(f"An f-string keeps only one spelling of {message!r}. Add it with +.")

    monkeypatch.setattr(Message, "__format__", refuse)


@pytest.fixture(scope="session")
def s3_endpoint():
    with local_s3() as endpoint:
        yield endpoint


@pytest.fixture
def s3(s3_endpoint):
    """A fresh prefix on a real server, and the options that reach it."""
    return f"s3://{BUCKET}/{uuid.uuid4().hex}", {"endpoint_url": s3_endpoint}


@pytest.fixture(scope="session")
def client():
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client

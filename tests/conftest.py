import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import resource
import shutil
from contextlib import ExitStack, contextmanager

import pytest
from hypothesis import HealthCheck, settings

from tests.servers.brokers import Brokers, kafka_can_run
from tests.servers.brokers import brokers as start_brokers
from tests.servers.deployment import Deployment
from tests.servers.process import Unavailable
from tests.servers.redis import Redis

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# The tests' clients and connections take more descriptors than the 1,024 that many systems start with.
_SOFT, _HARD = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (max(_SOFT, min(_HARD, 8192)), _HARD))

_SERVER_FIXTURES = {"brokers", "own_kafka"}
_CORE = ("tests/service/test_service.py",)
"""The tests on real Kafka that `make test` runs."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark each test by what it needs, which decides the make target that runs it."""
    for item in items:
        called = item.function.__code__.co_names if hasattr(item, "function") and item.function else ()
        if _SERVER_FIXTURES.intersection(getattr(item, "fixturenames", ())) or {"program", "required"} & {*called}:
            item.add_marker(pytest.mark.servers)
        if item.nodeid.startswith(("tests/chaos/", "tests/install/")):
            item.add_marker(pytest.mark.servers)
        if item.nodeid.startswith(_CORE):
            item.add_marker(pytest.mark.core)
            if not ("CI" in os.environ or "TEST_KAFKA" in os.environ or kafka_can_run()):
                item.add_marker(pytest.mark.skip("real Kafka needs Docker, or Java 17 and Maven"))
        if item.nodeid.startswith("tests/integration/"):
            item.add_marker(pytest.mark.integration)
            item.add_marker(pytest.mark.slow)


@contextmanager
def required():
    """Fail a test whose server cannot be had, with a line on what to install."""
    try:
        yield
    except Unavailable as error:
        pytest.fail(str(error), pytrace=False)


def program(name):
    """The path of a program that a test needs."""
    with required():
        if (path := shutil.which(name)) is None:
            raise Unavailable(f"install {name} to run this test")
    return path


@pytest.fixture(scope="session")
def brokers():
    """Those that TEST_KAFKA and TEST_REDIS name, such as the ones of `make brokers`. Otherwise new ones."""
    if "TEST_KAFKA" in os.environ:
        yield Brokers(os.environ["TEST_KAFKA"], os.environ["TEST_REDIS"])
        return
    with required(), start_brokers(light=True) as running:
        yield running


@pytest.fixture
def own_redis(tmp_path):
    """A Redis that the test may break."""
    with Redis(tmp_path) as server:
        yield server


@pytest.fixture
def deploy(tmp_path, brokers):
    """Makes deployments on the shared brokers, or on another Redis. Their workers end with the test."""
    with ExitStack() as stack:

        def make(models, on=None, **sections):
            servers = brokers if on is None else brokers._replace(redis=on.url)
            return stack.enter_context(Deployment(tmp_path, servers, models, **sections))

        yield make

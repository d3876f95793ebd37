import contextlib

import pytest

pytest.register_assert_rewrite("lab")


def _starter(tmp_path_factory):
    servers = []

    def start(kind, *args, **options):
        server = kind(tmp_path_factory.mktemp(kind.__name__.lower()), *args, **options)
        servers.append(server)
        server.start()
        return server

    yield start
    for server in reversed(servers):
        server.kill()
    for server in servers:
        log = getattr(server, "log", "")
        assert "panicked" not in log and "AddressSanitizer" not in log
        assert not [key.name for key in getattr(server, "keys", []) if key.base64 in log]


@pytest.fixture
def start(tmp_path_factory):
    """Starts a server that lives until the test ends."""
    yield from _starter(tmp_path_factory)


@pytest.fixture(scope="module")
def start_shared(tmp_path_factory):
    """Starts a server that the tests of one file share."""
    yield from _starter(tmp_path_factory)


@pytest.fixture
def site():
    """The test runs on the server of a new site."""
    from lab.netns import Site

    with contextlib.closing(Site()) as site, site.server():
        yield site

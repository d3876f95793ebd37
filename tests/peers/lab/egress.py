"""A proxy that is there for its egress entry."""

from types import SimpleNamespace

from .keys import CLIENT
from .process import free_port
from .servers import Proxy


class Egress(Proxy):
    """`door` is where to send. `entry` is the TOML of the entry, and of any table after it."""

    def __init__(self, folder, entry, keys=(CLIENT,), **options):
        self.door = SimpleNamespace(port=free_port())
        self.head = f'[[egress]]\nlisten = "127.0.0.1:{self.door.port}"\n'
        nobody = SimpleNamespace(port=free_port())
        super().__init__(
            folder, **{"upstream": nobody} | options, settings=self.head + entry, keys=keys, ready=False
        )


def toward(server, key=CLIENT, negotiate=None, more=""):
    lines = [f'server = "127.0.0.1:{server.port}"', key and f'key = "{key.name}"']
    return "\n".join(filter(None, [*lines, negotiate and f'negotiate = "{negotiate}"', more])) + "\n"

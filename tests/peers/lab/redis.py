"""A real Redis or Valkey, and its sentinel."""

import base64
import socket

from .process import Server, run
from .versions import DEFAULT_ENGINE, engine_program

ENCRYPTION_KEY = base64.b64encode(bytes(range(32))).decode()


class Redis(Server):
    """It keeps every write across a kill, unless `options` say otherwise."""

    def __init__(self, folder, options="", port=None, engine=DEFAULT_ENGINE):
        super().__init__(folder, port)
        self.command = engine_program(engine)
        (folder / "kek").write_text(ENCRYPTION_KEY + "\n")
        (folder / "redis.conf").write_text(
            f'bind 127.0.0.1\nport {self.port}\nsave ""\n{self.defaults}\n{options}\n'
        )
        self.settings = (
            f'store.url = "redis://127.0.0.1:{self.port}"\nstore.encryption_key_file = "{folder}/kek"\n'
        )

    defaults = "appendonly yes\nappendfsync always"

    def start(self):
        self.spawn(*self.command, "redis.conf")
        self.await_log("Ready to accept connections")

    def __call__(self, *words):
        words = [word if isinstance(word, bytes) else str(word).encode() for word in words]
        with socket.create_connection(("127.0.0.1", self.port), 10) as sock, sock.makefile("rb") as file:
            sock.sendall(
                b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)
            )
            return _reply(file)


class Sentinel(Redis):
    defaults = ""

    def start(self):
        self.spawn(*self.command, "redis.conf", "--sentinel")
        self.await_log("+monitor")


def on_engine(start, engine):
    """A `start` that runs every Redis and sentinel as `engine`."""

    def start_on_engine(kind, *args, **options):
        return start(kind, *args, **options, **({"engine": engine} if issubclass(kind, Redis) else {}))

    return start_on_engine


def _reply(file):
    line = file.readline().rstrip()
    kind, rest = line[:1], line[1:]
    assert kind != b"-", rest
    if kind == b"*":
        return [_reply(file) for _ in range(int(rest))]
    if kind == b"$":
        return None if rest == b"-1" else file.read(int(rest) + 2)[:-2]
    return int(rest) if kind == b":" else rest


def certificate(folder, name):
    """A self-signed certificate for 127.0.0.1, and its key."""
    paths = folder / f"{name}.crt", folder / f"{name}.pem"
    result = run(
        "openssl",
        *"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2".split(),
        *f"-subj /CN={name} -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE".split(),
        *("-out", paths[0], "-keyout", paths[1]),
    )
    assert result.returncode == 0, result.stdout
    return paths

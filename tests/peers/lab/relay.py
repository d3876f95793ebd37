"""Stands for another program that relays TCP or holds a port: a mesh's proxy, or a container's."""

import contextlib
import select
import socket
import threading


@contextlib.contextmanager
def tcp_relay(port, source, target):
    """Passes each connection to `port` on to `target`, from the address `source`."""

    def copy(client):
        with (
            client,
            socket.create_connection(target, 10, (source, 0)) as server,
            contextlib.suppress(OSError),
        ):
            other = {client: server, server: client}
            while ready := select.select(list(other), [], [], 10)[0]:
                if not (data := ready[0].recv(65536)):
                    return
                other[ready[0]].sendall(data)

    def accept():
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=copy, args=[listener.accept()[0]], daemon=True).start()

    with socket.create_server(("0.0.0.0", port)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield
        listener.shutdown(socket.SHUT_RDWR)

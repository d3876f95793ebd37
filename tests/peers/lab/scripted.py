"""An upstream that does what a test tells it to."""

import contextlib
import socket
import threading

from . import wire
from .keys import UPSTREAM
from .process import free_port

HANG_UP = object()


class Request:
    def __init__(self, data, peer):
        """`peer` is known for UDP only."""
        self.data, self.peer, self.transport = data, peer, "udp" if peer else "tcp"
        self.plain, self.tsig = wire.split(data)
        first = wire.records(self.plain)[:1]
        self.question = self.plain[12 : first[0].start if first else None]
        self.chain = wire.Chain(UPSTREAM)
        if self.tsig and self.tsig.key == UPSTREAM.name:
            self.chain.verify(data)

    def reply(self, answer=(), flags=wire.AA, question=True, **sections):
        flags |= wire.QR | wire.flags(self.data) & 0x7900
        ident = int.from_bytes(self.data[:2], "big")
        return wire.message([self.question] if question else [], answer, flags=flags, ident=ident, **sections)

    def signed(self, reply):
        """Signs the reply if the proxy signed the request."""
        return self.chain.sign(reply) if self.chain.macs else reply


class Scripted:
    """`script` takes a Request and yields replies, or HANG_UP. The proxy's probes bypass it."""

    def __init__(self, _folder, script, port=None):
        self.script, self.port = script, port or free_port()
        self.requests, self.connections = [], 0

    def start(self):
        self.udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.udp.bind(("127.0.0.1", self.port))
        self.tcp = socket.create_server(("127.0.0.1", self.port))
        self._background(self._serve_udp)
        self._background(self._serve_tcp)

    def kill(self):
        for sock in (self.udp, self.tcp):
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
            sock.close()

    def _background(self, work, *args):
        def until_closed():
            with contextlib.suppress(OSError):
                work(*args)

        threading.Thread(target=until_closed, daemon=True).start()

    def _answer(self, data, peer, send):
        request = Request(data, peer)
        if request.question.startswith((wire.name("version.bind"), wire.name("localhost"))):
            return send(request.signed(request.reply()))
        self.requests.append(request)
        for reply in self.script(request):
            send(reply)

    def _serve_udp(self):
        while (received := self.udp.recvfrom(65535))[1]:
            data, peer = received
            self._background(self._answer, data, peer, lambda reply, to=peer: self.udp.sendto(reply, to))

    def _serve_tcp(self):
        while True:
            sock, _ = self.tcp.accept()
            self.connections += 1
            self._background(self._serve_connection, wire.Connection(sock))

    def _serve_connection(self, connection):
        lock = threading.Lock()

        def send(reply):
            with lock:
                connection.sock.shutdown(socket.SHUT_WR) if reply is HANG_UP else connection.send(reply)

        with connection:
            for data in iter(connection.receive, None):
                self._background(self._answer, data, None, send)

"""Diameter connections: python-diameter's own node, and a bare socket for TLS and bad input."""

import contextlib
import itertools
import queue
import random
import socket
import threading
from collections.abc import Callable
from typing import Any

from diameter.message._base import Message
from diameter.node.application import Application
from diameter.node.node import Node
from wire import CER, DPR, DWR, MB2C, TGPP, Avp, Tree, avp, message

PATIENCE = 60
REALM = "example.org"
Handler = Callable[[Tree], list[Avp] | None]
_identifiers = itertools.count(random.randrange(1, 1 << 31))


def succeed(_: Tree) -> list[Avp]:
    return [avp("Result-Code", 2001)]


class Link:
    """What both kinds of connection do. `handler` gives the answer to a request, or None."""

    def __init__(self, host: str) -> None:
        self.host = host
        self.handler: Handler = succeed
        self.requests: queue.Queue[Tree] = queue.Queue()
        self._answers: dict[int, queue.Queue[Tree | None]] = {}

    def origin(self) -> list[Avp]:
        return [avp("Origin-Host", self.host), avp("Origin-Realm", REALM)]

    def new(self, application: int, command: int, *avps: Avp, session: str = "") -> Message:
        number = next(_identifiers)
        first = [
            avp("Session-Id", session or f"{self.host};1;{number}"),
            avp("Auth-Application-Id", application),
        ]
        first += [avp("Auth-Session-State", 1)] if application == MB2C else []
        first += [*self.origin(), avp("Destination-Realm", REALM)]
        request = message(
            application,
            command,
            [*(first if application else self.origin()), *avps],
            0xC0 if application else 0x80,
        )
        request.header.end_to_end_identifier = number
        return request

    def post(self, request: Message) -> Callable[[], Tree]:
        """Sends a request, and gives the function that waits for its answer."""
        request.header.hop_by_hop_identifier = next(_identifiers)
        slot = self._answers[request.header.hop_by_hop_identifier] = queue.Queue()
        self.send(request)

        def wait() -> Tree:
            answer = slot.get(timeout=PATIENCE)
            if answer is None:
                raise ConnectionError("closed before the answer")
            assert answer.header.end_to_end_identifier == request.header.end_to_end_identifier
            return answer

        return wait

    def exchange(self, request: Message) -> Tree:
        return self.post(request)()

    def next_request(self, wanted: Callable[[Tree], bool] = bool) -> Tree:
        while not wanted(request := self.requests.get(timeout=PATIENCE)):
            pass
        return request

    def answer(self, request: Tree, body: list[Avp]) -> None:
        session = [avp("Session-Id", text) for text in request.all("Session-Id")]
        header = request.header
        answer = message(
            header.application_id,
            header.command_code,
            [*session, *self.origin(), *body],
            header.command_flags & 0x40,
        )
        answer.header.hop_by_hop_identifier = header.hop_by_hop_identifier
        answer.header.end_to_end_identifier = header.end_to_end_identifier
        self.send(answer)

    def receive(self, received: Message) -> None:
        tree = Tree(received.avps, received.header)
        if not tree.header.is_request:
            self._answers.pop(tree.header.hop_by_hop_identifier).put(tree)
            return
        if (body := self.handler(tree)) is not None:
            self.answer(tree, body)
        self.requests.put(tree)

    def send(self, outgoing: Message) -> None:
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError


class NodeLink(Link):
    """python-diameter makes the connection, and speaks the base protocol."""

    def __init__(self, host: str, peer: str, port: int) -> None:
        super().__init__(host)
        link = self

        class Mb2c(Application):
            def handle_request(self, message: Message) -> None:
                link.receive(message)

            def handle_answer(self, message: Message) -> None:
                link.receive(message)

        self.node = Node(host, REALM, vendor_ids=[TGPP])
        self.node.wakeup_interval = 1
        self.application = Mb2c(MB2C, is_auth_application=True)
        added = self.node.add_peer(
            f"aaa://{peer}:{port};transport=tcp", REALM, ["127.0.0.1"], is_persistent=True
        )
        added.reconnect_wait = 3600
        self.node.add_application(self.application, [added])
        node: Any = self.node
        node.start()
        self.application.wait_for_ready(PATIENCE)

    def send(self, outgoing: Message) -> None:
        if outgoing.header.is_request:
            self.node.send_message(self.node.route_request(self.application, outgoing)[0], outgoing)
        else:
            self.application.send_answer(outgoing)

    def close(self) -> None:
        self.node.stop(wait_timeout=5)


class SocketLink(Link):
    """Carries python-diameter's messages over any stream socket."""

    def __init__(self, host: str, stream: socket.socket, application: int = MB2C) -> None:
        super().__init__(host)
        self.stream = stream
        self.application = application
        self.state_id: list[Avp] = []
        self.closed = threading.Event()
        self._writing = threading.Lock()

    def start(self) -> "SocketLink":
        threading.Thread(target=self._read, daemon=True).start()
        return self

    def capabilities(self) -> list[Avp]:
        specific = [avp("Vendor-Id", TGPP), avp("Auth-Application-Id", self.application)]
        return [
            avp("Host-IP-Address", "127.0.0.1"),
            avp("Vendor-Id", 0),
            avp("Product-Name", "test"),
            avp("Supported-Vendor-Id", TGPP),
            avp("Vendor-Specific-Application-Id", specific),
            *self.state_id,
        ]

    def greet(self, *more: Avp) -> Tree:
        return self.exchange(self.new(0, CER, *self.capabilities(), *more))

    def send(self, outgoing: Message) -> None:
        with self._writing:
            self.stream.sendall(outgoing.as_bytes())

    def exchange_octets(self, octets: bytes) -> Tree | None:
        """Sends octets that begin as a request does. None means that the connection closed."""
        slot = self._answers[int.from_bytes(octets[12:16])] = queue.Queue()
        self.stream.sendall(octets)
        return slot.get(timeout=PATIENCE)

    def _read(self) -> None:
        with contextlib.suppress(OSError), self.stream.makefile("rb") as reader:
            while len(start := reader.read(4)) == 4:
                octets = start + reader.read(int.from_bytes(start[1:]) - 4)
                self._dispatch(Message.from_bytes(octets, plain_msg=True))
        self.closed.set()
        for slot in list(self._answers.values()):
            slot.put(None)

    def _dispatch(self, received: Message) -> None:
        header = received.header
        if (
            header.is_request
            and header.command_code in (CER, DWR, DPR)
            and self.handler is not ignore
        ):
            request = Tree(received.avps, header)
            self.answer(
                request,
                succeed(request) + (self.capabilities() if header.command_code == CER else []),
            )
            self.requests.put(request)
        else:
            self.receive(received)

    def part(self) -> None:
        """Takes leave as RFC 6733 5.4 asks, so that a relay lets the next connection in at once."""
        with contextlib.suppress(OSError):
            if not self.closed.is_set():
                self.exchange(self.new(0, DPR, avp("Disconnect-Cause", 0)))
        self.close()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.stream.shutdown(socket.SHUT_RDWR)
        self.stream.close()


def ignore(_: Tree) -> None:
    """The handler of a peer that answers nothing, not even a watchdog."""

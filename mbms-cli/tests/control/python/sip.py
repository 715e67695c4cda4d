"""SIP MESSAGE requests, with Python's own MIME and XML parsers for their bodies."""

import email
import itertools
import xml.etree.ElementTree as ET
from email.message import Message

from server import udp

USAGE = "application/vnd.3gpp.mcptt-mbms-usage-info+xml"
INFO = "application/vnd.3gpp.mcptt-info+xml"
NAMESPACE = "urn:3gpp:ns:mcpttMbmsUsage:1.0"
_numbers = itertools.count()


class Request:
    def __init__(self, octets: bytes) -> None:
        self.octets = octets
        line, rest = octets.split(b"\r\n", 1)
        self.uri = line.split()[1].decode()
        self.headers = email.message_from_bytes(rest)
        assert int(self.headers["Content-Length"]) == len(rest.split(b"\r\n\r\n", 1)[1])
        assert not self.headers.defects, self.headers.defects
        self.parts: dict[str, Message] = {it.get_content_type(): it for it in self.headers.walk()}

    def body(self, kind: str) -> bytes:
        content = self.parts[kind].get_payload(decode=True)
        assert isinstance(content, bytes)
        return content

    def outline(self, kind: str = USAGE, namespace: str = NAMESPACE) -> str:
        """A document in short: `name(children)` and `name=text`."""

        def write(element: ET.Element) -> str:
            assert element.tag.startswith(f"{{{namespace}}}")
            name, children = element.tag.split("}")[1], " ".join(map(write, element))
            return f"{name}({children})" if children else f"{name}={element.text or ''}"

        return " ".join(map(write, ET.fromstring(self.body(kind))))

    def response(self, status: int) -> bytes:
        names = ("Via", "From", "To", "Call-ID", "CSeq")
        copied = "".join(f"{name}: {self.headers[name]}\r\n" for name in names)
        return f"SIP/2.0 {status} So\r\n{copied}Content-Length: 0\r\n\r\n".encode()


class Proxy:
    def __init__(self, port: int = 5070) -> None:
        self.socket = udp("127.0.0.1", port)
        self.seen: set[bytes] = set()

    def take(self, status: int | None = 200) -> Request:
        """The next request that is no retransmission, answered unless `status` is None."""
        while True:
            octets, source = self.socket.recvfrom(65535)
            if octets not in self.seen:
                break
        self.seen.add(octets)
        request = Request(octets)
        if status:
            self.socket.sendto(request.response(status), source)
        return request


def ask(request: bytes, port: int = 5060, source: str = "127.0.0.1", times: int = 1) -> int:
    """Sends a request by UDP, and gives the status, which must be the same every time."""
    with udp(source, 0) as client:
        statuses = set()
        for _ in range(times):
            client.sendto(request, ("127.0.0.1", port))
            statuses.add(int(client.recv(65535).split()[1]))
    (status,) = statuses
    return status


def message(body: bytes, kind: str = USAGE, sender: str = "sip:bob@example.org") -> bytes:
    """In the compact form of the headers."""
    number = next(_numbers)
    head = (
        "MESSAGE sip:mbms@example.org SIP/2.0\r\n"
        f"v: SIP/2.0/UDP client.invalid;rport;branch=z9hG4bK{number}\r\n"
        f"f: <{sender}>\r\n ;tag=1\r\nt: <sip:mbms@example.org>\r\ni: {number}\r\n"
        f"CSeq: 1 MESSAGE\r\nc: {kind}\r\nl: {len(body)}\r\n\r\n"
    )
    return head.encode() + body


def usage(children: str) -> str:
    root = "mcptt-mbms-usage-info"
    return f'<{root} xmlns="{NAMESPACE}">{children}<version>1</version></{root}>'


def listening(status: str, scope: str = "<general-purpose>true</general-purpose>") -> str:
    name = "mbms-listening-status"
    return usage(f"<{name}><{name}>{status}</{name}>{scope}<TMGI>00000100f110</TMGI></{name}>")

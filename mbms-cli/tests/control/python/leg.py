"""The participating function under test, a BM-SC on python-diameter, and control messages."""

import contextlib
import ipaddress
import queue
import socket
import struct
import threading
from typing import Any, NamedTuple

from bed import Case, until
from links import PATIENCE, SocketLink
from openapi import Api, Events
from server import udp
from wire import GNR, MB2C, START, Avp, Tree, avp, features

CONFIG = """
[dataplane]
io = "socket"
[participating.diameter]
host = "as.example.org"
realm = "example.org"
heartbeat = "1s"
[participating.media]
address = "127.0.0.1"
senders = ["127.0.0.1"]
[[participating.bmsc]]
host = "bmsc.example.org"
connect = "127.0.0.1:3868"
"""
BEARER = {
    "service_areas": [1, 258],
    "bit_rate": 500_000,
    "general_purpose": "239.0.0.1:5000",
    "subchannels": ["239.0.0.2:6000", "239.0.0.2:6002"],
}
MSCCK = {"id": "50000001", "master_key": "a1" * 16, "master_salt": "b2" * 12}
MUSIK = {"id": "60000001", "master_key": "C3" * 16, "master_salt": "D4" * 12}
TAKEN, IDLE, WANTS_ACK = 2, 5, 16
MAP, UNMAP, PAGING, BEARER_ANNOUNCEMENT = range(4)


def app(subtype: int, ssrc: int, name: bytes, *fields: tuple[int, bytes]) -> bytes:
    """An RTCP APP packet."""
    coded = [bytes([number, len(value)]) + value for number, value in fields]
    rest = ssrc.to_bytes(4) + name + b"".join(it + bytes(-len(it) % 4) for it in coded)
    return struct.pack("!BBH", 0x80 | subtype, 204, len(rest) // 4) + rest


def floor(subtype: int, number: int, ssrc: int = 7) -> bytes:
    return app(subtype, ssrc, b"MCPT", (4, b"sip:alice@example.org"), (8, number.to_bytes(2)))


def rtp(sequence: int) -> bytes:
    return struct.pack("!BBHII", 0x80, 97, sequence, 320 * sequence, 9) + bytes(range(57))


def group_id(name: str) -> bytes:
    return f"sip:{name}@example.org".encode()


def place(text: str) -> tuple[str, int]:
    host, port = text.rsplit(":", 1)
    return host, int(port)


class Packet(NamedTuple):
    """What came by MB2-U on a bearer without ROHC."""

    to: str
    payload: bytes
    whole: bytes

    @classmethod
    def parse(cls, whole: bytes) -> "Packet":
        end = 20 if whole[0] == 0x45 else 40
        address = ipaddress.ip_address(whole[16:20] if end == 20 else whole[24:40])
        return cls(f"{address}:{int.from_bytes(whole[end + 2 : end + 4])}", whole[end + 8 :], whole)


class Bmsc:
    """Another vendor's BM-SC, which grants whatever it is not told to refuse."""

    def __init__(self) -> None:
        self.listener = socket.create_server(("127.0.0.1", 3868))
        self.requests: queue.Queue[Tree] = queue.Queue()
        self.counter, self.lifetime, self.result, self.rohc_result = 1, 3600, 1, 1
        self.last_tmgi = 0
        self.sinks: dict[bytes, socket.socket] = {}
        self.links: list[SocketLink] = []
        self.is_away = False
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while stream := self.listener.accept()[0]:
                link = SocketLink("bmsc.example.org", stream)
                link.handler = self._answer
                self.links.append(link)
                link.close() if self.is_away else link.start()

    def _answer(self, gar: Tree) -> list[Avp]:
        body = [avp("Result-Code", 2001), features(0b10011)]
        body += [avp("Restart-Counter", self.counter)] if self.counter else []
        lifetime = avp("MBMS-Session-Duration", (self.lifetime << 7).to_bytes(3))
        for request in gar.all("TMGI-Allocation-Request"):
            known = [avp("TMGI", it) for it in request.all("TMGI") if it in self.sinks]
            unknown = [] if known else [avp("TMGI-Allocation-Result", 1 << 3)]
            body.append(avp("TMGI-Allocation-Response", [*known, lifetime, *unknown]))
        for request in gar.all("MBMS-Bearer-Request"):
            body.append(avp("MBMS-Bearer-Response", [*self._bearer(request), lifetime]))
        self.requests.put(gar)
        return body

    def _bearer(self, request: Tree) -> list[Avp]:
        members = [avp("MBMS-Bearer-Result", self.result)]
        if "ROHC-Request" in request:
            members.append(avp("Userplane-Protocol-Result", [avp("ROHC-Result", self.rohc_result)]))
        if request["MBMS-StartStop-Indication"] != START or self.result != 1:
            return members
        self.last_tmgi += "TMGI" not in request
        tmgi = next(iter(request.all("TMGI")), self.last_tmgi.to_bytes(3) + b"\x00\xf1\x10")
        self.sinks[tmgi] = udp("127.0.0.2", 0)
        return [
            *members,
            avp("TMGI", tmgi),
            avp("MBMS-Flow-Identifier", b"\0\1"),
            avp("BMSC-Address", "127.0.0.2"),
            avp("BMSC-Port", self.sinks[tmgi].getsockname()[1]),
        ]

    def next(self, name: str) -> Any:
        """Skips to the next request with this AVP, and gives the AVP."""
        for _ in range(PATIENCE):
            if name in (request := self.requests.get(timeout=PATIENCE)):
                return request[name]
        raise TimeoutError(f"no {name}")

    def notify(self, *avps: Avp) -> None:
        link = self.links[-1]
        gnr = link.new(MB2C, GNR, avp("Destination-Host", "as.example.org"), *avps)
        assert link.exchange(gnr)["Result-Code"] == 2001

    def leave(self) -> None:
        self.is_away = True
        for link in self.links:
            link.close()

    def close(self) -> None:
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()
        self.leave()


class Leg(Case):
    def begin(self, more: str = "", certified: bool = False) -> None:
        self.bmsc = Bmsc()
        self.addCleanup(self.bmsc.close)
        self.bed = self.make_bed(CONFIG + more)
        if certified:
            self.bed.certify("as")
            (self.bed.folder / "token").write_text("0123456789abcdef\r\n")
        self.api = Api(self.bed.state / "participating.sock")
        self.server = self.enterContext(udp("127.0.0.1", 0))
        self.plane = self.bed.start("dataplane")
        self.launch()

    def launch(self) -> None:
        self.leg = self.bed.start("participating")
        self.events = Events(self.api)
        until("the data plane", lambda: self.api("GET", "status")["data_plane_up"])

    def crash(self) -> None:
        self.leg.kill()
        self.launch()

    def bearer(self, name: str = "city", **changes: Any) -> Any:
        settings = {key: it for key, it in (BEARER | changes).items() if it is not None}
        return self.api("PUT", f"bearers/{name}", settings)

    def group(self, name: str, bearer: str = "city") -> Any:
        return self.api("PUT", f"groups/{name}", {"id": group_id(name).decode(), "bearer": bearer})

    def talk(self, group: Any, number: int = 1, outcome: str = "conversation_started") -> Any:
        self.server.sendto(floor(TAKEN, number), place(group["floor_control"]))
        return self.events.next(outcome)

    def on_air(self, bearer: Any) -> bytes:
        return self.bmsc.sinks[bytes.fromhex(bearer["tmgi"])].recv(2048)

    def next_to(self, bearer: Any, destination: str) -> Packet:
        for _ in range(2 * PATIENCE):
            if (packet := Packet.parse(self.on_air(bearer))).to == destination:
                return packet
        raise TimeoutError(f"nothing for {destination}")

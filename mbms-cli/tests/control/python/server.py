"""An application server's MB2-C procedures, and its media."""

import socket
import struct
from collections.abc import Iterator

from diameter.message._base import Message
from links import PATIENCE, Link
from wire import (
    GAR,
    GNR,
    MB2C,
    START,
    STOP,
    UPDATE,
    Avp,
    Tree,
    area,
    avp,
    bearer_request,
    features,
    identity,
    qos,
)

CELL_LIST_AND_ROHC = 0b10010


class Server:
    def __init__(self, link: Link) -> None:
        self.link = link
        self.features = CELL_LIST_AND_ROHC

    def gar(self, *avps: Avp) -> Message:
        return self.link.new(
            MB2C, GAR, avp("Destination-Host", "bmsc.example.org"), features(self.features), *avps
        )

    def request(self, *avps: Avp) -> Tree:
        answer = self.link.exchange(self.gar(*avps))
        assert answer["Result-Code"] == 2001, answer
        return answer

    def reaches_bmsc(self) -> bool:
        """A relay that has no way to the BM-SC refuses a request, or gives it to another peer."""
        return bool(self.link.exchange(self.gar())["Origin-Host"] == b"bmsc.example.org")

    def allocate(self, count: int, *renew: bytes) -> Tree:
        members = [avp("TMGI-Number", count), *(avp("TMGI", tmgi) for tmgi in renew)]
        response: Tree = self.request(avp("TMGI-Allocation-Request", members))[
            "TMGI-Allocation-Response"
        ]
        return response

    def deallocate(self, *tmgis: bytes) -> dict[bytes, int]:
        answer = self.request(avp("TMGI-Deallocation-Request", [avp("TMGI", t) for t in tmgis]))
        return {
            r["TMGI"]: r["TMGI-Deallocation-Result"]
            for r in answer.all("TMGI-Deallocation-Response")
        }

    def bearer(self, action: int, *members: Avp) -> Tree:
        response: Tree = self.request(bearer_request(action, *members))["MBMS-Bearer-Response"]
        return response

    def result(self, action: int, *members: Avp) -> int:
        return int(self.bearer(action, *members)["MBMS-Bearer-Result"])

    def activate(self, *members: Avp) -> Tree:
        """Must succeed. QoS and area are added where `members` has none."""
        given = Tree(members)
        more = [] if "QoS-Information" in given else [qos()]
        more += [] if "MBMS-Service-Area" in given or "MBMS-Cell-List" in given else [area(1)]
        response = self.bearer(START, *members, *more)
        assert response["MBMS-Bearer-Result"] == 1, response
        return response

    def update(self, bearer: Tree, *members: Avp) -> Tree:
        return self.bearer(UPDATE, *identity(bearer), *members)

    def stop(self, bearer: Tree) -> int:
        return self.result(STOP, *identity(bearer))

    def notification(self) -> Tree:
        """The next GNR that is no heartbeat."""
        return self.link.next_request(
            lambda r: (
                r.header.command_code == GNR
                and ("TMGI-Expiry" in r or "MBMS-Bearer-Event-Notification" in r)
            )
        )

    def event(self) -> tuple[bytes, int, list[int]]:
        """The TMGI, the event and the diagnostic of the next notification."""
        news = self.notification()["MBMS-Bearer-Event-Notification"]
        return (
            news["TMGI"],
            news["MBMS-Bearer-Event"],
            news.all("MBMS-Bearer-Event-Diagnostic-Info"),
        )


def voice(port: int, sequence: int) -> bytes:
    """An IPv4 packet of RTP to 239.1.1.1, with 40 octets of headers."""
    rtp = struct.pack("!BBHII", 0x80, 96, sequence, 320 * sequence, port) + sequence.to_bytes(4) * 8
    udp = struct.pack("!HHHH", 4000, port, 8 + len(rtp), 0) + rtp
    ends = socket.inet_aton("192.0.2.9") + socket.inet_aton("239.1.1.1")
    header = struct.pack("!BBHHHBBH", 0x45, 0, 20 + len(udp), sequence, 0x4000, 64, 17, 0) + ends
    checksum = -sum(struct.unpack("!10H", header)) % 0xFFFF
    return header[:10] + checksum.to_bytes(2) + header[12:] + udp


def udp(address: str, port: int) -> socket.socket:
    made = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    made.settimeout(PATIENCE)
    made.bind((address, port))
    return made


class Media:
    """Sends into a bearer, and takes SYNC at `sink`, in GTP-U if `teid` is given."""

    def __init__(
        self, bearer: Tree, sink: socket.socket, teid: int | None = None, source: str = "127.0.0.1"
    ) -> None:
        self.destination = (bearer["BMSC-Address"][1], bearer["BMSC-Port"])
        self.sender, self.sink, self.teid = udp(source, 0), sink, teid

    def send(self, packet: bytes) -> None:
        self.sender.sendto(packet, self.destination)

    def pdus(self) -> Iterator[bytes]:
        # Closing PDUs keep coming, so the socket's own timeout would never end a vain wait.
        for _ in range(PATIENCE * 15):
            datagram = self.sink.recv(65535)
            if self.teid is None:
                yield datagram
            else:
                assert datagram[:8] == struct.pack(
                    "!BBHI", 0x30, 0xFF, len(datagram) - 8, self.teid
                )
                yield datagram[8:]
        raise TimeoutError("nothing but closing PDUs")

    def carry(self, packet: bytes) -> bytes:
        """Sends a packet, and gives the payload of the next SYNC PDU of type 1."""
        self.send(packet)
        return next(pdu[11:] for pdu in self.pdus() if pdu[0] >> 4 == 1)

    def close(self) -> None:
        self.sender.close()
        self.sink.close()

"""AVPs by name, on python-diameter's codec and dictionary."""

import datetime
import struct
import time
from collections.abc import Iterable
from typing import Any

from diameter.message._base import Message, MessageHeader
from diameter.message.avp import avp as codec
from diameter.message.avp.dictionary import AVP_DICTIONARY, AVP_VENDOR_DICTIONARY

Avp = codec.Avp
TGPP = 10415
MB2C, SGMB = 16777335, 16777292
CER, RAR, ASR, STR, DWR, DPR, GAR, GNR = 257, 258, 274, 275, 280, 282, 8388662, 8388663
START, STOP, UPDATE, HEARTBEAT = range(4)

for _code, _name, _type in [
    (3525, "FEC-Request", codec.AvpOctetString),
    (3526, "ROHC-Request", codec.AvpGrouped),
    (3527, "ROHC-Full-Header-Periodicity", codec.AvpFloat32),
    (3528, "ROHC-Profile", codec.AvpUnsigned32),
    (3529, "Userplane-Protocol-Result", codec.AvpGrouped),
    (3530, "ROHC-Result", codec.AvpUnsigned32),
    (3531, "FEC-Result", codec.AvpUnsigned32),
    (3532, "ROHC-Max-CID", codec.AvpUnsigned32),
    (3533, "MBMS-Bearer-Event-Diagnostic-Info", codec.AvpInteger32),
]:
    codec.register(_code, _name, _type, vendor=TGPP, mandatory=False)
# python-diameter takes this one for an Address; TS 29.061 makes it an OctetString.
codec.register(924, "MBMS-GW-SSM-IP-Address", codec.AvpOctetString, vendor=TGPP)

_NAMES = {
    entry["name"]: (code, vendor, entry["type"])
    for vendor, entries in [(TGPP, AVP_VENDOR_DICTIONARY[TGPP]), (0, AVP_DICTIONARY)]
    for code, entry in sorted(entries.items(), reverse=True)
}


def avp(name: str, value: Any) -> Avp:
    code, vendor, kind = _NAMES[name]
    if kind is codec.AvpOctetString and isinstance(value, str):
        value = value.encode()
    made: Avp = Avp.new(code, vendor, value=value)
    return made


def message(application: int, command: int, avps: Iterable[Avp], flags: int) -> Message:
    header = MessageHeader(command_flags=flags, command_code=command, application_id=application)
    return Message(header, list(avps))


class Tree:
    """The AVPs of a message or a group. Indexing by name demands exactly one."""

    def __init__(self, avps: Iterable[Avp], header: MessageHeader | None = None) -> None:
        self.avps = list(avps)
        self.header = header or MessageHeader()

    def all(self, name: str) -> list[Any]:
        found = [a for a in self.avps if (a.code, a.vendor_id) == _NAMES[name][:2]]
        return [Tree(a.value) if isinstance(a, codec.AvpGrouped) else a.value for a in found]

    def __getitem__(self, name: str) -> Any:
        found = self.all(name)
        assert len(found) == 1, f"{len(found)} of {name} in {self}"
        return found[0]

    def __contains__(self, name: str) -> bool:
        return bool(self.all(name))

    def __repr__(self) -> str:
        show = [
            (a.name, Tree(a.value) if isinstance(a, codec.AvpGrouped) else a.value)
            for a in self.avps
        ]
        return repr(show)[:2000]


def features(bits: int) -> Avp:
    members = [avp("Vendor-Id", TGPP), avp("Feature-List-ID", 1), avp("Feature-List", bits)]
    return avp("Supported-Features", members)


def area(*codes: int) -> Avp:
    return avp("MBMS-Service-Area", struct.pack(f"!B{len(codes)}H", len(codes) - 1, *codes))


def cells(*identities: int) -> Avp:
    """Cells of the network 001-01."""
    listed = b"".join(b"\x00\xf1\x10" + cell.to_bytes(4) for cell in identities)
    return avp("MBMS-Cell-List", (len(identities) - 1).to_bytes(2) + listed)


def qos(
    rate: int = 1_000_000, level: int = 8, takes: bool = False, yields: bool = True, qci: int = 65
) -> Avp:
    arp = [
        avp("Priority-Level", level),
        avp("Pre-emption-Capability", int(not takes)),
        avp("Pre-emption-Vulnerability", int(not yields)),
    ]
    return avp(
        "QoS-Information",
        [
            avp("QoS-Class-Identifier", qci),
            avp("Max-Requested-Bandwidth-DL", rate),
            avp("Guaranteed-Bitrate-DL", rate),
            avp("Allocation-Retention-Priority", arp),
        ],
    )


def flow(port: int) -> str:
    return f"permit out 17 from any to 239.1.1.1 {port}"


def rohc(*flows: str, profile: int = 1, period: float | None = None) -> Avp:
    members = [avp("Flow-Description", text) for text in flows]
    if period is not None:
        members.append(avp("ROHC-Full-Header-Periodicity", period))
    return avp("ROHC-Request", [*members, avp("ROHC-Profile", profile)])


def bearer_request(action: int, *members: Avp) -> Avp:
    return avp("MBMS-Bearer-Request", [avp("MBMS-StartStop-Indication", action), *members])


def identity(bearer: Tree) -> list[Avp]:
    return [avp(name, bearer[name]) for name in ("TMGI", "MBMS-Flow-Identifier")]


def seconds(duration: bytes) -> int:
    packed = int.from_bytes(duration)
    return (packed >> 7) + (packed & 0x7F) * 86400


def start_time(from_now: float) -> Avp:
    return avp("MBMS-Start-Time", datetime.datetime.fromtimestamp(time.time() + from_now))

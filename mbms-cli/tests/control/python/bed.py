"""The processes under test, their files, and a freeDiameter relay.

The Rust side runs each test module in a network namespace of its own, so ports are fixed.
"""

import contextlib
import json
import os
import socket
import ssl
import struct
import subprocess
import sys
import tempfile
import time
import unittest
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from links import PATIENCE, SocketLink
from server import Media, Server, udp
from wire import MB2C, Tree

T = TypeVar("T")
MBMS = os.environ["MBMS"]
ROOT = Path(__file__).resolve().parents[4]
# freeDiameter takes no loopback address. The Rust side has put this one on the loopback interface.
RELAY_ADDRESS = "192.0.2.10"

DIAMETER = """
[dataplane]
io = "socket"
[control.diameter]
host = "bmsc.example.org"
realm = "example.org"
listen = ["127.0.0.1:3868"]
"""
MB2U = '[control.mb2u]\naddress = "127.0.0.1"\n'
SERVER = '[[control.server]]\nhost = "as.example.org"\naddresses = ["127.0.0.1"]\n'
OTHER = SERVER.replace("as.", "other.")
STATIC = '[control.static_gateway]\naddress = "127.0.0.2"\n'
TLS = 'tls = { certificate = "bmsc.pem", key = "bmsc.key", ca = "ca.pem" }\n'
PLAIN = DIAMETER + MB2U + STATIC + SERVER


def until(what: str, probe: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + PATIENCE
    while not (found := probe()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.02)
    return found


def write_pcap(path: Path, frames: Iterable[bytes]) -> None:
    records = [
        struct.pack("<4I", *divmod(n * 20_000, 10**6), len(f), len(f)) + f
        for n, f in enumerate(frames)
    ]
    path.write_bytes(struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 262144, 1) + b"".join(records))


class Daemon:
    def __init__(self, log: Path, command: list[str], ready: str, **options: Any) -> None:
        self.log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(command, stdout=file, stderr=file, **options)
        self.wait_for(ready)

    def wait_for(self, text: str, times: int = 1) -> None:
        def said() -> bool:
            alive = self.process.poll() is None
            found = self.log.read_text().count(text) >= times
            assert found or alive, f"ended early: {self.log.read_text()}"
            return found

        until(f"{text!r} in {self.log.name}", said)

    def terminate(self) -> None:
        self.process.terminate()
        assert self.process.wait(PATIENCE) == 0

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


class Bed:
    """A folder with a configuration, a state directory and the processes that use them."""

    def __init__(self, config: str) -> None:
        self.cleanup = contextlib.ExitStack()
        self.folder = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory()))
        self.state = self.folder / "state"
        self.config = self.folder / "mbms.toml"
        self.config.write_text(config)
        self.daemons: list[Daemon] = []

    def close(self) -> None:
        logs = [(daemon.log.name, daemon.log.read_text()) for daemon in self.daemons]
        self.cleanup.close()
        for name, text in logs:
            if os.environ.get("MBMS_TEST_LOGS"):
                print(f"--- {name}\n{text[-3000:]}", file=sys.stderr)
            assert "panicked" not in text, text

    def daemon(self, name: str, command: list[str], ready: str, **options: Any) -> Daemon:
        daemon = Daemon(self.folder / f"{name}{len(self.daemons)}.log", command, ready, **options)
        self.daemons.append(daemon)
        self.cleanup.callback(daemon.kill)
        return daemon

    def start(self, role: str, state: Path | None = None) -> Daemon:
        return self.daemon(
            role,
            [MBMS, role, "--config", str(self.config), "--state-dir", str(state or self.state)],
            "ready",
        )

    def run(self, *arguments: object) -> subprocess.CompletedProcess[str]:
        command = [MBMS, *map(str, arguments)]
        return subprocess.run(
            command, capture_output=True, text=True, timeout=PATIENCE, cwd=self.folder
        )

    def inventory(self, state: Path | None = None) -> Any:
        done = self.run("bearers", "--json", "--state-dir", state or self.state)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def bearers(self) -> Any:
        return self.inventory()["bearers"]

    def flows(self, table: str = "bmsc") -> Any:
        """The flows that the data plane holds, by name."""
        with socket.socket(socket.AF_UNIX) as api:
            api.connect(str(self.state / "dataplane.sock"))
            api.sendall(f"GET /v1/tables/{table} HTTP/1.0\r\n\r\n".encode())
            with api.makefile("rb") as answer:
                statuses = json.loads(answer.read().partition(b"\r\n\r\n")[2])
        return {name: status["flow"] for name, status in statuses.items()}

    def certify(self, *names: str, authority: str = "ca", also: str = "") -> None:
        """Makes an authority, and from it a certificate for each NAME.example.org.

        `also` adds to the subject alternative names.
        """

        def make(name: str, *options: str) -> None:
            key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]
            files = ["-keyout", f"{name}.key", "-out", f"{name}.pem"]
            command = [
                "openssl",
                "req",
                "-x509",
                *key,
                *files,
                "-subj",
                f"/CN={name}.example.org",
                *options,
            ]
            subprocess.run(command, cwd=self.folder, check=True, capture_output=True)

        make(authority, "-addext", "keyUsage=keyCertSign")
        for name in names:
            signer = ["-CA", f"{authority}.pem", "-CAkey", f"{authority}.key"]
            make(
                name,
                *signer,
                "-addext",
                "basicConstraints=CA:FALSE",
                "-addext",
                f"subjectAltName=DNS:{name}.example.org{also}",
            )

    def link(
        self,
        name: str = "as",
        address: tuple[str, int] = ("127.0.0.1", 3868),
        tls: tuple[str | None, str] | None = None,
        application: int = MB2C,
    ) -> SocketLink:
        """A connection on which nothing was said yet. `tls` names our certificate and the peer."""
        stream = socket.create_connection(address, source_address=("127.0.0.1", 0))
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls:
            context = ssl.create_default_context(cafile=self.folder / "ca.pem")
            if tls[0]:
                context.load_cert_chain(
                    self.folder / f"{tls[0]}.pem", self.folder / f"{tls[0]}.key"
                )
            stream = context.wrap_socket(stream, server_hostname=f"{tls[1]}.example.org")
        link = SocketLink(f"{name}.example.org", stream, application)
        self.cleanup.callback(link.close)
        return link.start()

    def server(self, name: str = "as", **options: Any) -> Server:
        link = self.link(name, **options)
        assert (answer := link.greet())["Result-Code"] == 2001, answer
        return Server(link)

    def media(self, bearer: Tree, sink: socket.socket | None = None, **options: Any) -> Media:
        media = Media(bearer, sink or udp("127.0.0.2", bearer["BMSC-Port"]), **options)
        self.cleanup.callback(media.close)
        return media

    def m1_media(self, bearer: Tree, m1: Any) -> Media:
        """Listens as an eNB does, by source and group."""
        group, port = m1["destination"].split(":")
        sink = udp(group, int(port))
        membership = b"".join(map(socket.inet_aton, [group, "127.0.0.1", m1["source"]]))
        add_source_membership = 39
        sink.setsockopt(socket.IPPROTO_IP, add_source_membership, membership)
        return self.media(bearer, sink, teid=m1["teid"])

    def restore(self, compressed: list[bytes], profile: int = 1, max_cid: int = 15) -> list[bytes]:
        write_pcap(
            self.folder / "in.pcap", (bytes(12) + b"\x22\xf1" + packet for packet in compressed)
        )
        done = self.run(
            "rohc",
            "decompress",
            "in.pcap",
            "out.pcap",
            "--profile",
            f"{profile:#06x}",
            "--max-cid",
            max_cid,
        )
        assert done.returncode == 0, done.stderr
        rest, packets = (self.folder / "out.pcap").read_bytes()[24:], []
        while rest:
            end = 16 + struct.unpack_from("=I", rest, 8)[0]
            packets.append(rest[16 + 14 : end])
            rest = rest[end:]
        return packets

    def start_relay(self, tls: bool, peers: str = "") -> Daemon:
        """freeDiameter as relay.example.org: TCP on port 3870, and TLS on 5870."""
        (self.folder / "acl.conf").write_text(("" if tls else "ALLOW_IPSEC ") + "*.example.org\n")
        (self.folder / "relay.conf").write_text(f"""
            Identity = "relay.example.org"; Realm = "example.org";
            Port = 3870; SecPort = 5870; ListenOn = "{RELAY_ADDRESS}"; No_SCTP; No_IPv6;
            TLS_Cred = "relay.pem", "relay.key"; TLS_CA = "ca.pem"; TLS_DH_Bits = 1024;
            LoadExtension = "acl_wl.fdx" : "acl.conf";
            {peers}
        """)
        command = ["stdbuf", "-oL", "freeDiameterd", "-c", "relay.conf"]
        return self.daemon("relay", command, "daemon initialized", cwd=self.folder)


class Case(unittest.TestCase):
    def make_bed(self, config: str) -> Bed:
        bed = Bed(config)
        self.addCleanup(bed.close)
        return bed

    def start(self, config: str = PLAIN) -> Server:
        """Starts a data plane and a BM-SC, and connects as as.example.org."""
        self.bed = self.make_bed(config)
        self.plane = self.bed.start("dataplane")
        self.control = self.bed.start("control")
        return self.bed.server()

"""`mbms mb2c` and `mbms bearers`, and tshark's verdict on all that they cause."""

import json
import os
import re
import shutil
import socket
import subprocess
from pathlib import Path

from bed import DIAMETER, MB2U, ROOT, SERVER, STATIC, TLS, Case, until, write_pcap
from wire import (
    CER,
    DPR,
    DWR,
    GAR,
    GNR,
    MB2C,
    RAR,
    START,
    avp,
    bearer_request,
    cells,
    flow,
    qos,
    rohc,
)

BEARER = ["--tmgi", "00000100f110", "--flow-id", 1]


class Mb2c(Case):
    def mb2c(self, *arguments, status=0):
        done = self.bed.run("mb2c", *arguments)
        self.assertEqual(done.returncode, status, done.stdout + done.stderr)
        return done.stdout + done.stderr

    def test_each_procedure(self):
        self.start()
        self.assertIn("Features: heartbeat, cell list, ROHC", self.mb2c("heartbeat"))
        self.assertIn("TMGI 00000200f110, expires in 12h", self.mb2c("allocate", "--count", 2))
        self.assertIn(
            "success, unknown TMGI",
            self.mb2c("renew", "--tmgi", "00000100f110,00000900f110", status=1),
        )
        activated = self.mb2c("activate", *BEARER[:2], "--area", "1,2", "--bit-rate", "64 kbit/s")
        self.assertIn("send MB2-U to 127.0.0.1:10000", activated)
        self.mb2c("modify", *BEARER, "--cell", "001-01-a1", "--priority", 3)
        compressed = self.mb2c(
            "setup-rohc", *BEARER, "--flow", "239.1.1.1:5000", "--profile", "0x0101"
        )
        self.assertIn(f"ROHC for {flow(5000)}: success", compressed)
        self.assertIn(
            "unknown profile",
            self.mb2c("setup-rohc", *BEARER, "--flow", flow(1), "--profile", 7, status=1),
        )
        listed = self.bed.run("bearers", "--state-dir", self.bed.state).stdout.splitlines()[1]
        self.assertEqual(
            " ".join(listed.split()),
            "00000100f110 1 as.example.org active - 64 kbit/s v2 x1 "
            + "127.0.0.1:10000 127.0.0.2:10000 0 0",
        )
        self.mb2c("release-rohc", *BEARER)
        [held] = self.bed.bearers()
        self.assertEqual(
            (held["rohc"], held["priority"], held["cells"]), (None, 3, ["001-01-00000a1"])
        )
        self.assertTrue(json.loads(self.mb2c("deactivate", *BEARER, "--json"))["success"])
        self.assertIn("the TMGI has no bearer", self.mb2c("deactivate", *BEARER, status=1))
        self.assertEqual(self.mb2c("deallocate", "--all").count("success"), 2)

    def test_failures_are_told_apart(self):
        self.start()
        self.assertIn(
            "unknown peer (3010)", self.mb2c("allocate", "--origin-host", "x.example.org", status=1)
        )
        self.assertIn("cannot connect", self.mb2c("allocate", "--connect", "127.0.0.1:1", status=1))
        for wrong in (
            ["activate"],
            ["deallocate"],
            ["setup-rohc", *BEARER],
            ["allocate", "--ca", "x"],
        ):
            self.mb2c(*wrong, status=2)

    def test_watching_over_tls(self):
        head = DIAMETER + TLS + 'listen_tls = ["127.0.0.1:5868"]\n'
        self.bed = self.make_bed(
            head + MB2U + STATIC + SERVER + '[control.tmgi]\nlifetime = "2s"\n'
        )
        self.bed.certify("bmsc", "as")
        self.bed.start("control")
        tls = [
            "--connect",
            "127.0.0.1:5868",
            "--certificate",
            "as.pem",
            "--key",
            "as.key",
            "--ca",
            "ca.pem",
        ]
        self.assertIn(
            "not valid for name",
            self.mb2c("allocate", *tls, "--peer-host", "x.example.org", status=1),
        )
        command = [os.environ["MBMS"], "mb2c", "watch", *tls, "--peer-host", "bmsc.example.org"]
        watcher = self.bed.daemon("watch", command, "", cwd=self.bed.folder)
        self.mb2c("allocate")
        watcher.wait_for("Notification: TMGI 00000100f110 has expired")
        watcher.terminate()


class Wireshark(Case):
    def capture(self, work):
        """The TCP frames that `work` causes on the loopback interface."""
        tap = self.enterContext(
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(0x0800))
        )
        receive_buffer_force = 33
        tap.setsockopt(socket.SOL_SOCKET, receive_buffer_force, 64 << 20)
        work()
        tap.setblocking(False)
        frames = []
        try:
            while True:
                frames.append(tap.recv(1 << 17))
        except BlockingIOError:
            return [frame for frame in frames if frame[23] == socket.IPPROTO_TCP]

    def scenario(self):
        config = (ROOT / "examples/gateway.toml").read_text()
        config = config.replace(
            "[control.sgmb]", '[control.sgmb]\nmmes = ["192.0.2.7"]\nmulticast_group = "232.9.9.9"'
        )
        server = self.start(
            config + '[control.tmgi]\nlifetime = "5s"\n[control.heartbeat]\ninterval = "1s"\n'
        )
        gateway = self.bed.start("gateway")
        self.control.wait_for("connected to the gateway")
        server.features |= 1
        server.link.exchange(server.link.new(0, DWR))
        server.link.exchange(
            server.link.new(MB2C, GAR, avp("Destination-Host", "else.example.org"))
        )
        server.link.exchange(server.gar(avp("MBMS-Bearer-Request", [qos()])))
        self.bed.link("stranger").greet()
        server.deallocate(*server.allocate(2).all("TMGI"))
        server.request(bearer_request(START, qos(), cells(1)))
        bearer = server.activate(
            rohc(flow(5000), "deny"), avp("FEC-Request", "v=0"), avp("MB2U-Security", 1)
        )
        server.update(bearer, qos(level=2))
        self.bed.run(
            "mb2c",
            "activate",
            "--area",
            2,
            "--cell",
            "001-01-1",
            "--flow",
            flow(1),
            "--full-header-period",
            0.25,
            "--priority",
            2,
        )
        server.notification()
        until("the STOPs", lambda: not self.bed.inventory()["gateway"])
        gateway.terminate()
        self.control.terminate()

    def test_tshark_decodes_every_message_with_our_dictionary(self):
        frames = self.capture(self.scenario)
        folder = self.bed.folder
        write_pcap(folder / "all.pcap", frames)
        data = Path(shutil.which("tshark")).resolve().parents[1] / "share/wireshark"
        shutil.copytree(data, folder / "data", ignore_dangling_symlinks=True)
        shutil.copy(ROOT / "wireshark/mb2c.xml", folder / "data/diameter/Custom.xml")
        subprocess.run(["chmod", "-R", "a+rX", folder], check=True)

        def tshark(*arguments):
            # Under root, tshark ignores the variable.
            environment = {"WIRESHARK_DATA_DIR": str(folder / "data"), "HOME": str(folder)}
            command = [
                shutil.which("tshark"),
                "-n",
                "-r",
                folder / "all.pcap",
                "-Y",
                "diameter",
                *arguments,
            ]
            return subprocess.run(
                command,
                env=environment,
                user="nobody",
                group="nogroup",
                check=True,
                capture_output=True,
                text=True,
            ).stdout

        decoded = tshark("-O", "diameter")
        # tshark has no name for the test PLMN, and some result bits are called "Unknown ...".
        lines = [line for line in decoded.splitlines() if not re.search("MCC|MNC| = Unknown", line)]
        self.assertEqual(
            {line for line in lines if re.search("Malformed|Unknown|Expert Info", line)}, set()
        )
        for command in CER, DWR, DPR, GAR, GNR, RAR:
            self.assertIn(f"({command})", decoded)
        for words in [
            "ROHC-Full-Header-Periodicity: 0.25",
            "ROHC-Profile: RTP/UDP/IP (1)",
            "ROHC-Max-CID: 15",
            "ROHC-Result: 32",
            "FEC-Result: 4",
            "MBMS-Bearer-Event-Diagnostic-Info: TMGI expired (0)",
            "MBMS-StartStop-Indication: STOP (1)",
            "MBMS-StartStop-Indication: HEARTBEAT (3)",
        ]:
            self.assertIn(words, decoded)

"""`mbms receive` as an MCPTT client of another vendor's server, and the guide to the API."""

import json
import os
import re
import socket
import struct
import subprocess
from pathlib import Path

from bed import MBMS, ROOT, Case
from leg import (
    BEARER_ANNOUNCEMENT,
    MAP,
    MSCCK,
    MUSIK,
    PAGING,
    TAKEN,
    UNMAP,
    app,
    floor,
    group_id,
    rtp,
)
from libsrtp import ANY_OUTBOUND, Srtcp
from links import PATIENCE
from server import udp
from sip import USAGE, Proxy, ask, message, usage
from wire import avp, rohc

GENERAL, FLOOR, VOICE = 5000, 7000, 6000


def announcement(tmgi, details):
    sdp = "v=0\nc=IN IP4 239.1.1.1\nm=audio 9 RTP/AVP 97\nm=application 5000 udp MCPTT\na=ssrc:77"
    xml = usage(f"<announcement><TMGI>{tmgi.hex().upper()}</TMGI>{details}</announcement>")
    parts = [("application/sdp", sdp), (USAGE, xml)]
    body = "".join(f"--b\r\nContent-Type: {kind}\r\n\r\n{text}\r\n" for kind, text in parts)
    return message(f"{body}--b--".encode(), "multipart/mixed;boundary=b", "sip:mbms@example.org")


class Client(Case):
    def send(self, port, payload):
        datagram = struct.pack("!4H", port, port, 8 + len(payload), 0) + payload
        header = struct.pack("!BxH4xBB2x", 0x45, 20 + len(datagram), 64, 17)
        header += socket.inet_aton("192.0.2.9") + socket.inet_aton("239.1.1.1")
        checksum = -sum(struct.unpack("!10H", header)) % 0xFFFF
        self.mb2u.send(header[:10] + checksum.to_bytes(2) + header[12:] + datagram)

    def test_it_follows_its_group(self):
        flow = f"permit out 17 from any to 239.1.1.1 {VOICE}"
        bearer = self.start().activate(rohc(flow, profile=0x0101), avp("ROHC-Max-CID", 40))
        tmgi, port = bearer["TMGI"], bearer["BMSC-Port"]
        self.mb2u = self.enterContext(udp("127.0.0.1", 0))
        self.mb2u.connect(("127.0.0.1", port))
        proxy, player = Proxy(), self.enterContext(udp("127.0.0.1", 5004))
        self.addCleanup(proxy.socket.close)
        for name, key in [("mscck", MSCCK), ("musik", MUSIK)]:
            (self.bed.folder / name).write_text(json.dumps(key))
        arguments = f"""receive --json --listen 127.0.0.2:{port} --forward 5004
            --sip 127.0.0.1:5062 --proxy 127.0.0.1:5070 --user sip:alice@example.org
            --group sip:fire@example.org --mscck mscck --musik musik"""
        client = self.bed.daemon("client", [MBMS, *arguments.split()], "ready", cwd=self.bed.folder)
        mscck, musik = Srtcp(MSCCK, ANY_OUTBOUND), Srtcp(MUSIK, ANY_OUTBOUND)

        def reports(status, scope):
            request = proxy.take()
            self.assertEqual(request.uri, "sip:mbms@example.org")
            name = "mbms-listening-status"
            expected = f"{name}({name}={status} {scope} TMGI={tmgi.hex()}) version=1"
            self.assertEqual(request.outline(), expected)

        def mapping(group, port=VOICE, ssrc=77, floor_ssrc=5):
            field = b"\x12\0" + struct.pack("!3I4B", FLOOR, floor_ssrc, port, 239, 1, 1, 1)
            return app(MAP, ssrc, b"MCMC", (0, field), (1, tmgi[:3]), (2, group_id(group)))

        def about_fire(subtype):
            return mscck.protect(app(subtype, 77, b"MCMC", (2, group_id("fire"))))

        areas = "<mbms-service-areas><mbms-service-area-id>0001</mbms-service-area-id>"
        details = f"{areas}</mbms-service-areas><GPMS>2</GPMS>"
        details += "<anyExt><mcptt-mbms-rohc/><max-cid>40</max-cid></anyExt>"
        self.assertEqual(ask(announcement(tmgi, details), 5062, "127.0.0.9"), 403)
        self.assertEqual(ask(announcement(tmgi, details), 5062), 200)
        reports("listening", "general-purpose=true")

        # None of these maps the group.
        self.send(GENERAL, mapping("fire"))
        self.send(GENERAL, musik.protect(mapping("fire")))
        self.send(GENERAL, mscck.protect(mapping("fire", ssrc=78)))
        self.send(GENERAL, mscck.protect(mapping("medics", 6002, floor_ssrc=6)))
        self.send(VOICE, rtp(1))
        session = "session-id=sip:fire@example.org"
        for number, ending in [
            (2, about_fire),
            (4, lambda _: about_fire(PAGING)),
            (6, lambda _: mscck.protect(mapping("medics"))),
        ]:
            self.send(GENERAL, old_map := mscck.protect(mapping("fire")))
            reports("listening", session)
            for floor_ssrc in (5, 6):
                self.send(FLOOR, musik.protect(floor(TAKEN, number, floor_ssrc)))
            self.send(6002, rtp(99))
            self.send(VOICE, rtp(number))
            self.assertEqual(player.recv(999), rtp(number))
            self.send(GENERAL if number == 6 else FLOOR, ending(UNMAP))
            self.send(GENERAL, old_map)
            self.send(VOICE, rtp(number + 1))
            reports("not-listening", session)

        stop = app(BEARER_ANNOUNCEMENT, 77, b"MCMC", (1, tmgi), (3, b"\0"))
        self.send(GENERAL, mscck.protect(stop))
        reports("not-listening", "general-purpose=false")
        ask(announcement(tmgi, details), 5062)
        reports("listening", "general-purpose=true")

        client.process.terminate()
        reports("not-listening", "general-purpose=false")
        self.assertEqual(client.process.wait(PATIENCE), 0)
        log = client.log.read_text()
        heard = json.JSONDecoder().raw_decode(log, log.index("{"))[0]["mcptt"]
        (fire,) = heard["groups"].values()
        counts = ("conversations", "unmapped", "paged", "floor_taken", "voice_packets")
        self.assertEqual([fire[it] for it in counts], [3, 1, 1, 3, 3])
        self.assertEqual(fire["last_talker"], "sip:alice@example.org")
        self.assertEqual([heard["ignored"][it] for it in ("not_protected", "other_ssrc")], [2, 1])


class Guide(Case):
    def test_its_commands_give_what_it_shows(self):
        """Each `sh` block runs. A `json` block after one must be part of what that printed."""
        text = (ROOT / "docs/participating-guide.md").read_text()
        blocks = re.findall(r"^```(sh|json)\n(.*?)^```", text, re.M | re.S)
        folder = self.make_bed("").folder
        (folder / "examples").symlink_to(ROOT / "examples")
        script = "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n"
        script += "".join(code if kind == "sh" else "printf '\\0'\n" for kind, code in blocks)
        path = f"{Path(MBMS).parent}:{os.environ['PATH']}"
        done = subprocess.run(
            ["timeout", str(PATIENCE), "bash", "-ec", script],
            cwd=folder,
            env={"PATH": path, "TMPDIR": str(folder)},
            capture_output=True,
            text=True,
        )
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)
        shown = [code for kind, code in blocks if kind == "json"]
        self.assertGreater(len(shown), 4)
        for code, printed in zip(shown, done.stdout.split("\0"), strict=False):
            values = [json.loads(it) for it in re.findall(r"\{.*\}", printed)]
            for expected in re.split(r"\n(?=\{)", code):
                is_there = any(is_part(json.loads(expected), value) for value in values)
                self.assertTrue(is_there, f"{expected} is not in {printed}")


def is_part(part, whole):
    if isinstance(part, dict) and isinstance(whole, dict):
        return all(key in whole and is_part(value, whole[key]) for key, value in part.items())
    return part == whole

"""Announcements and reports, with sipp as the client, and tshark and Python as readers."""

import base64
import re
import socket
import subprocess
from pathlib import Path

from bed import until
from leg import Leg
from links import PATIENCE
from sip import INFO, USAGE, Proxy, ask, listening, message

SIP = """
[participating.sip]
identity = "sip:mbms@example.org"
listen = "127.0.0.1:5060"
proxy = "127.0.0.1:5070"
peers = ["127.0.0.8"]
"""
ALICE, BOB = "sip:alice@example.org", "sip:bob@example.org"
AREAS = "mbms-service-areas(mbms-service-area-id=0001 mbms-service-area-id=0102)"
SESSION = "<session-id>sip:call@example.org</session-id>"


class Sip(Leg):
    def announce(self, *bearers, **user):
        body = {"bearers": list(bearers or ["city"]), "users": [{"id": ALICE, **user}]}
        self.assertEqual(self.api.call("POST", "announcements", body)[0], 202)

    def proxy(self):
        proxy = Proxy()
        self.addCleanup(proxy.socket.close)
        return proxy

    def listeners(self):
        return self.api("GET", "bearers/city/listeners")


class Sipp(Sip):
    def sipp(self, scenario, *arguments):
        command = ["sipp", "-sf", Path(__file__).with_name(f"{scenario}.sipp.xml"), "-m", "1"]
        command += ["-i", "127.0.0.1", "-nostdin", "-timeout", f"{PATIENCE}s", "-timeout_error"]
        process = subprocess.Popen(
            [*command, *arguments],
            cwd=self.bed.folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.STDOUT,
        )
        self.addCleanup(process.kill)
        return process

    def play(self, transport, option):
        self.begin(f'{SIP}transport = "{transport}"')
        self.bearer()
        client = self.sipp("client", "-p", "5070", "-t", option)
        table = Path(f"/proc/net/{transport}")
        until("sipp", lambda: f"0100007F:{5070:04X} 00000000:0000" in table.read_text())
        self.announce(uri="sip:phone@ims.example.org")
        self.assertEqual(self.events.next("announced")["user"], ALICE)
        self.assertEqual(client.wait(PATIENCE), 0)

        self.assertEqual(self.sipp("report", "-p", "5072", "-t", option, "127.0.0.1").wait(), 0)
        state = {"general_purpose": True, "sessions": [], "suspending": True}
        about = {"user": ALICE, "bearer": "city"}
        event = {"event": "listening", "listening": True}
        self.assertEqual(self.events.next("listening"), event | about | state)
        event = {"event": "suspension", "suspending": True}
        self.assertEqual(self.events.next("suspension"), event | about)
        self.crash()
        self.assertEqual(self.listeners(), {ALICE: state})

    def test_udp(self):
        self.play("udp", "u1")

    def test_tcp(self):
        self.play("tcp", "t1")


class Announcements(Sip):
    def test_every_part_of_an_announcement_of_three_bearers(self):
        self.begin(SIP + 'audio = { payload_type = 99, fmtp = "max-red=0", srtp = true }')
        proxy = self.proxy()
        first = self.bearer("a", rohc={"mode": "local", "max_cid": 40}, frequency=6300)
        self.bearer("b", general_purpose=None, mapped_by="a")
        third = self.bearer("c", general_purpose="239.0.0.9:5009", qci=66)
        user, mikey = 'sip:o\'neil&<"x">@example.org', bytes(range(256))
        musik = {"kind": "explicit", "groups": ["sip:a&b@x"]}
        musik["mikey"] = base64.encodebytes(mikey).decode()
        self.announce(*"abc", id=user, key_mgmt={"c": "AQID"}, report_suspension=True, musik=musik)

        request = proxy.take()
        self.assertEqual(request.uri, "sip:o'neil&%3C%22x%22%3E@example.org")
        self.assertEqual(request.headers["To"], f"<{request.uri}>")
        report = "report-suspension=true"
        self.assertEqual(
            request.outline(),
            f"announcement(TMGI=00000100f110 QCI=65 frequency=6300 {AREAS} GPMS=4 {report} "
            "anyExt(mcptt-mbms-rohc= max-cid=40)) "
            f"announcement(TMGI=00000200f110 QCI=65 {AREAS} {report}) "
            f"announcement(TMGI=00000300f110 QCI=66 {AREAS} GPMS=5 {report}) "
            "version=1 anyExt(mbms-explicitMuSiK-download(group=sip:a&b@x))",
        )
        info = request.outline(INFO, "urn:3gpp:ns:mcpttInfo:1.0")
        self.assertEqual(info, f"mcptt-Params(mcptt-request-uri(mcpttURI={user}))")
        self.assertEqual(request.body("application/mikey"), mikey)
        self.assertEqual(request.parts["application/sdp"]["Content-Disposition"], "render")
        audio = (
            "m=audio 9 RTP/SAVP 99|i=speech|c=IN IP4 0.0.0.0|a=rtpmap:99 AMR-WB/16000/1|"
            "a=fmtp:99 max-red=0|a=ptime:20|a=maxptime:240"
        )
        ssrcs = [
            f"a=ssrc:{it['general_purpose_ssrc']} cname:general-purpose" for it in (first, third)
        ]
        self.assertEqual(
            "|".join(request.body("application/sdp").decode().split("\r\n")[4:]),
            f"{audio}|a=rtcp-mux|a=rtcp:9|{audio}|m=application 9 udp MCPTT|c=IN IP4 0.0.0.0|"
            f"m=application 5000 udp MCPTT|c=IN IP4 239.0.0.1/64|{ssrcs[0]}|"
            f"m=application 5009 udp MCPTT|c=IN IP4 239.0.0.9/64|{ssrcs[1]}|a=key-mgmt:mikey AQID|",
        )

        self.announce("a")
        dump = f"000000 {proxy.take().octets.hex(' ')}\n".encode()
        capture = subprocess.run(
            ["text2pcap", "-q", "-u", "5060,5060", "-", "-"], input=dump, capture_output=True
        )
        fields = ["-esip.Method", "-esdp.media.port", "-e_ws.expert.message", "-e_ws.malformed"]
        read = subprocess.run(
            ["tshark", "-r-", "-Tfields", *fields], input=capture.stdout, capture_output=True
        )
        self.assertEqual(read.stdout.split(), [b"MESSAGE", b"9,9,9,5000"])

    def test_users_follow_their_bearer(self):
        self.begin(SIP)
        proxy = self.proxy()
        self.bearer()
        self.announce()
        proxy.take()
        ask(message(listening("listening").encode(), sender=ALICE))
        self.bearer(rohc={"mode": "local"})
        self.assertEqual(self.listeners(), {})
        self.assertIn("mcptt-mbms-rohc", proxy.take().outline())
        ask(message(listening("listening").encode(), sender=ALICE))

        self.bmsc.counter += 1
        told = proxy.take().outline()
        self.assertIn("announcement(TMGI=00000100f110)", told)
        self.assertIn("TMGI=00000200f110 QCI", told if "QCI" in told else proxy.take().outline())
        self.assertEqual(self.listeners(), {})

        until("the response", lambda: not self.api("GET", "announcements")[ALICE]["pending"])
        cancelled = "announcement(TMGI=00000200f110) version=1"
        for status, event in [(503, "announcement_failed"), (200, "announced")]:
            self.api("POST", "cancellations", {"bearers": ["city"], "users": [ALICE, BOB]})
            self.assertEqual(proxy.take(status).outline(), cancelled)
            self.events.next(event)
        self.announce()
        self.assertIn("QCI", proxy.take().outline())
        self.api("DELETE", "bearers/city")
        self.assertEqual(proxy.take().outline(), cancelled)
        until("no users", lambda: self.api("GET", "announcements") == {})

    def test_each_musik_has_a_message_and_the_size_is_bounded(self):
        self.begin(SIP)
        proxy = self.proxy()
        for name in "ab":
            self.bearer(name, service_areas=list(range(256)))
        musiks = [{"kind": "default"}, {"kind": "explicit", "groups": ["sip:fire@x"]}]
        users = [*({"id": ALICE, "musik": it} for it in musiks), {"id": ALICE}]
        self.api("POST", "announcements", {"bearers": ["a"], "users": users})
        for musik in musiks:
            self.assertIn(f"mbms-{musik['kind']}MuSiK-download", proxy.take().outline())
        body = {"bearers": ["b"], "users": [{"id": ALICE}]}
        self.assertEqual(self.api.call("POST", "announcements", body)[0], 400)

    def test_retransmission_failure_and_a_crash(self):
        self.begin(SIP)
        proxy = self.proxy()
        self.bearer()
        self.announce()
        unanswered = proxy.take(None)
        self.assertEqual(proxy.socket.recv(65535), unanswered.octets)
        self.crash()
        self.assertEqual(proxy.take(480).outline(), unanswered.outline())
        self.assertEqual(self.events.next("announcement_failed")["reason"], "SIP status 480")
        state = {"uri": ALICE, "bearers": ["city"], "pending": False, "failure": "SIP status 480"}
        self.assertEqual(self.api("GET", "announcements"), {ALICE: state})


class Reports(Sip):
    def test_only_good_reports_of_peers_count(self):
        self.begin(SIP)
        self.bearer()
        good = listening("listening")
        entity = '<!DOCTYPE a [<!ENTITY e "listening">]>' + listening("&e;")
        for request, source, status in [
            (message(good.encode()), "127.0.0.9", 403),
            (message(good[:-5].encode()), "127.0.0.8", 400),
            (message(entity.encode()), "127.0.0.8", 400),
            (message(good.encode() + b" " * 40_000), "127.0.0.8", 413),
            (message(good.encode(), "text/plain"), "127.0.0.8", 415),
            (message(good.encode())[:-1], "127.0.0.8", 400),
            (message(b"").replace(b"MESSAGE", b"INVITE"), "127.0.0.8", 405),
            (message(b"").replace(b"MESSAGE", b"OPTIONS"), "127.0.0.8", 200),
            (message(good.replace("0001", "0009").encode()), "127.0.0.8", 200),
        ]:
            self.server.sendto(request[:40], ("127.0.0.1", 5060))
            self.assertEqual(ask(request, source=source, times=2), status, request[:300])
        self.assertEqual(self.listeners(), {})

        stranger = socket.create_connection(("127.0.0.1", 5060), PATIENCE, ("127.0.0.9", 0))
        self.assertEqual(self.enterContext(stranger).recv(1), b"")
        stream = self.enterContext(socket.create_connection(("127.0.0.1", 5060), PATIENCE))
        both = message(b" " * 200_000) + b"\r\n" + message(good.encode("utf-16"))
        stream.sendall(both[:-9])
        stream.sendall(both[-9:])
        responses = b""
        while responses.count(b"\r\n\r\n") < 2:
            responses += stream.recv(4096)
        self.assertEqual(re.findall(rb"^SIP/2.0 (\d+)", responses, re.M), [b"413", b"200"])
        self.assertEqual(list(self.listeners()), [BOB])

    def test_a_client_cannot_report_for_a_user_at_another_address(self):
        self.begin(SIP)
        self.bearer()
        self.announce()
        for claimed, credited in [(ALICE, BOB), ("sip:carol@example.org",) * 2]:
            info = f"<mcptt-request-uri><mcpttURI>{claimed}</mcpttURI></mcptt-request-uri>"
            info = f"<mcpttinfo><mcptt-Params>{info}</mcptt-Params></mcpttinfo>"
            parts = [(INFO, info), (USAGE, listening("listening"))]
            body = "".join(f"--b\nContent-Type: {kind}\n\n{text}\n" for kind, text in parts)
            ask(message(body.encode(), "multipart/mixed;boundary=b"))
            self.assertEqual(self.events.next("listening")["user"], credited)

    def test_a_conversation_ends_with_its_last_listener(self):
        self.begin(SIP)
        self.bearer()
        fire, joins = self.group("fire"), message(listening("listening", SESSION).encode())
        ask(joins)
        self.assertEqual(self.events.next("listening")["sessions"], ["sip:call@example.org"])
        self.talk(fire)
        ask(message(listening("not-listening", SESSION).encode()))
        self.assertFalse(self.events.next("listening")["listening"])
        self.assertEqual(self.events.next("conversation_ended")["reason"], "no_listeners")
        # A late retransmission is answered, but is no news.
        self.assertEqual((ask(joins), self.listeners()), (200, {}))

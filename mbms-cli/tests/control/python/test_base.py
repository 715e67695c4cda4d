"""The base protocol, TLS, bad input and limits."""

import contextlib
import socket
import time

from bed import DIAMETER, MB2U, OTHER, PLAIN, RELAY_ADDRESS, SERVER, STATIC, TLS, Case, until
from links import PATIENCE, SocketLink, ignore
from server import Server
from wire import (
    CER,
    DPR,
    DWR,
    GAR,
    MB2C,
    START,
    TGPP,
    Avp,
    area,
    avp,
    bearer_request,
    cells,
    flow,
    qos,
    rohc,
)


def without(request, name):
    request.avps = [member for member in request.avps if member.name != name]
    return request


class Peers(Case):
    def test_capabilities_watchdog_and_disconnect(self):
        self.start()
        link = self.bed.link("AS")
        answer = link.greet()
        specific = answer["Vendor-Specific-Application-Id"]
        self.assertEqual((specific["Vendor-Id"], specific["Auth-Application-Id"]), (TGPP, MB2C))
        self.assertEqual(
            (answer["Supported-Vendor-Id"], answer["Host-IP-Address"]), (TGPP, (1, "127.0.0.1"))
        )
        self.assertEqual(
            link.exchange(link.new(0, DWR))["Origin-State-Id"], answer["Origin-State-Id"]
        )
        bearer = Server(link).activate()
        self.assertEqual(
            link.exchange(link.new(0, DPR, avp("Disconnect-Cause", 0)))["Result-Code"], 2001
        )
        self.assertTrue(link.closed.wait(PATIENCE))
        later = self.bed.server()
        self.assertEqual(later.stop(bearer), 1)
        self.control.terminate()
        self.assertEqual(later.link.next_request()["Disconnect-Cause"], 0)

    def test_strangers_are_refused(self):
        self.start(PLAIN + OTHER.replace("127.0.0.1", "192.0.2.1"))
        for link, more, code in [
            (self.bed.link("stranger"), [], 3010),
            (self.bed.link("other"), [], 3010),
            (self.bed.link(application=4), [], 5010),
            (self.bed.link(), [avp("Inband-Security-Id", 1)], 5017),
        ]:
            answer = link.greet(*more)
            self.assertEqual((answer["Result-Code"], answer.header.is_error), (code, code < 4000))
            self.assertTrue(link.closed.wait(PATIENCE))
        with self.assertRaises(ConnectionError):
            Server(self.bed.link()).request()

    def test_a_silent_peer_is_probed_and_dropped(self):
        lively = self.start(DIAMETER + 'watchdog = "6s"\n' + MB2U + STATIC + SERVER)
        silent = self.bed.server().link
        silent.handler = ignore
        self.assertEqual(silent.next_request().header.command_code, DWR)
        self.assertTrue(silent.closed.wait(PATIENCE))
        lively.activate()

    def test_connecting_out_backs_off_and_recovers(self):
        with socket.create_server(("127.0.0.1", 3900)) as listener:
            listener.settimeout(PATIENCE)
            self.bed = self.make_bed(PLAIN + 'connect = "127.0.0.1:3900"\n')
            self.bed.start("control")
            closed = []
            for _ in range(4):
                stream, _ = listener.accept()
                closed.append(time.monotonic())
                stream.close()
            link = SocketLink("as.example.org", listener.accept()[0]).start()
            self.addCleanup(link.close)
        self.assertGreater(time.monotonic() - closed[-1], 0.75 * 0.8)
        self.assertEqual(link.next_request().header.command_code, CER)
        self.assertEqual(len(Server(link).allocate(1).all("TMGI")), 1)

    def test_the_winner_of_an_election_gives_up_its_own_connection(self):
        listener = self.enterContext(socket.create_server(("127.0.0.1", 3900)))
        server = self.start(PLAIN + 'connect = "127.0.0.1:3900"\n')
        ours = self.enterContext(listener.accept()[0])
        listener.close()
        # Shorter than the wait for a CEA, which would close the connection too.
        ours.settimeout(8)
        while ours.recv(4096):
            pass
        server.activate()

    def test_a_relay_can_connect_to_us(self):
        relay = (
            '[[control.diameter.relay]]\nhost = "relay.example.org"\naddresses = ["192.0.2.0/24"]\n'
        )
        config = DIAMETER.replace("127.0.0.1", RELAY_ADDRESS) + relay + MB2U + STATIC
        bed = self.make_bed(config + SERVER + 'via = ["relay.example.org"]\n' + OTHER)
        bed.certify("relay")
        bed.start("control")
        bed.start_relay(
            False, f'ConnectPeer = "bmsc.example.org" {{ ConnectTo = "{RELAY_ADDRESS}"; No_TLS; }};'
        )
        server, other = (
            bed.server(name, address=(RELAY_ADDRESS, 3870)) for name in ("as", "other")
        )
        until("the path", server.reaches_bmsc)
        self.assertEqual(other.allocate(1)["TMGI-Allocation-Result"], 1 << 1)

    def test_tls_is_mutual_and_bound_to_the_identity(self):
        head = DIAMETER + TLS + 'listen_tls = ["127.0.0.1:5868"]\n'
        bed = self.make_bed(head + MB2U + STATIC + SERVER + "tls = true\n" + OTHER)
        bed.certify("as", authority="elsewhere")
        for suffix in ".pem", ".key":
            (bed.folder / f"as{suffix}").rename(bed.folder / f"foreign{suffix}")
        bed.certify("bmsc", "as", "other")
        bed.start("control")

        def greet(certificate):
            return bed.link("as", ("127.0.0.1", 5868), (certificate, "bmsc")).greet()["Result-Code"]

        self.assertEqual((greet("as"), greet("other")), (2001, 3010))
        self.assertEqual(bed.link().greet()["Result-Code"], 5017)
        for certificate in None, "foreign":
            with self.assertRaises(OSError):
                greet(certificate)


class BadInput(Case):
    def test_each_fault_gets_its_error_and_the_connection_lives(self):
        server = self.start()
        link, gar = server.link, server.gar
        unknown = Avp(99999, TGPP, b"data", 0xC0)
        deep = avp("Vendor-Id", 1)
        for _ in range(200):
            deep = avp("Supported-Features", [deep])
        erroneous = gar()
        erroneous.header.is_error = True
        for request, code, failed in [
            (link.new(MB2C, 9999), 3001, None),
            (link.new(MB2C, GAR, avp("Destination-Host", "else.example.org")), 3002, None),
            (without(link.new(MB2C, GAR), "Destination-Realm"), 5005, 283),
            (gar(avp("Route-Record", "bmsc.example.org")), 3005, None),
            (link.new(4, 272), 3007, None),
            (erroneous, 3008, None),
            (gar(unknown), 5001, 99999),
            (gar(bearer_request(START, qos(), area(1), unknown)), 5001, 99999),
            (gar(bearer_request(9)), 5004, 902),
            (gar(bearer_request(START, avp("MBMS-Service-Area", b"\x05\x00\x01"))), 5004, 903),
            (gar(bearer_request(START, qos(), cells(*range(4097)))), 5004, 934),
            (gar(deep), 5004, 628),
            (without(gar(), "Session-Id"), 5005, 263),
            (without(gar(), "Origin-Host"), 5005, 264),
            (gar(avp("MBMS-Bearer-Request", [area(1)])), 5005, 902),
            (gar(bearer_request(START, area(1), area(2))), 5009, 903),
            (gar(*[bearer_request(START)] * 4097), 5009, 3504),
            (gar(bearer_request(START, avp("TMGI", b"short"))), 5014, 900),
            (gar(Avp(3504, TGPP, bytes.fromhex("00000386c00000ff000028af"), 0xC0)), 5014, 902),
        ]:
            with self.subTest(code=code, failed=failed):
                answer = link.exchange(request)
                self.assertEqual(
                    (answer["Result-Code"], answer.header.is_error), (code, code < 4000)
                )
                self.assertEqual(
                    [f.avps[0].code for f in answer.all("Failed-AVP")], [failed] if failed else []
                )
        elsewhere = without(link.new(MB2C, GAR), "Destination-Realm")
        elsewhere.append_avp(avp("Destination-Realm", "elsewhere.org"))
        self.assertEqual(link.exchange(elsewhere)["Result-Code"], 3003)
        self.assertEqual(self.bed.flows(), {})
        server.activate(Avp(99999, TGPP, b"optional", 0x80))

    def test_a_broken_frame_closes_only_its_connection(self):
        server = self.start()
        whole = server.gar().as_bytes()
        for start, code in [
            (b"\x02" + whole[1:4], 5011),
            (b"\x01\xff\xff\xfc", 5015),
            (b"\x01\0\0\x08", 5015),
        ]:
            link = self.bed.server().link
            self.assertEqual(link.exchange_octets(start + whole[4:])["Result-Code"], code)
            self.assertTrue(link.closed.wait(PATIENCE))
        self.assertEqual(
            server.link.exchange_octets(whole[:25] + b"\0\0\0" + whole[28:])["Result-Code"], 5014
        )
        server.activate()

    def test_the_largest_real_requests_fit(self):
        server = self.start()
        bearer = server.activate(
            area(*range(256)), cells(*range(4096)), *(rohc(flow(port)) for port in range(1000))
        )
        self.assertEqual(
            [r["ROHC-Result"] for r in bearer.all("Userplane-Protocol-Result")], [1] * 1000
        )
        more = server.update(bearer, rohc(*map(flow, range(4097)))).all("Userplane-Protocol-Result")
        self.assertEqual([r["ROHC-Result"] for r in more], [1] * 4096 + [1 << 3])

    def test_slow_and_silent_peers_hold_up_nobody(self):
        server = self.start(PLAIN + OTHER)
        for _ in range(300):
            self.enterContext(socket.create_connection(("127.0.0.1", 3868)))
        self.bed.server("other").link.stream.sendall(server.gar().as_bytes()[:30])

        deaf = SocketLink(
            "other.example.org", self.enterContext(socket.create_connection(("127.0.0.1", 3868)))
        )
        deaf.send(deaf.new(0, CER, *deaf.capabilities()))
        echoed = avp("Proxy-Info", [avp("Proxy-Host", "p"), avp("Proxy-State", bytes(500_000))])
        request = deaf.new(0, DWR, echoed).as_bytes()
        deaf.stream.settimeout(2)
        with contextlib.suppress(TimeoutError):
            for _ in range(400):
                deaf.stream.sendall(request)
            self.fail("200 MB of answers were buffered")
        server.activate()
        self.bed.server().activate()

    def test_connections_are_limited_and_requests_wait_their_turn(self):
        server = self.start(PLAIN + OTHER)
        codes = [self.bed.link("other").greet()["Result-Code"] for _ in range(65)]
        self.assertEqual(codes, [2001] * 64 + [3004])
        one = avp("TMGI-Allocation-Request", [avp("TMGI-Number", 1)])
        waits = [server.link.post(server.gar(one)) for _ in range(1500)]
        self.assertEqual(len({wait()["TMGI-Allocation-Response"]["TMGI"] for wait in waits}), 1500)

"""SGmb: each of our two sides against python-diameter, and then against each other."""

import socket

from bed import DIAMETER, MB2U, RELAY_ADDRESS, ROOT, SERVER, Case, until
from links import PATIENCE, SocketLink, ignore
from server import udp, voice
from wire import (
    ASR,
    HEARTBEAT,
    RAR,
    SGMB,
    START,
    STOP,
    STR,
    TGPP,
    UPDATE,
    area,
    avp,
    bearer_request,
    cells,
    features,
    identity,
    qos,
    seconds,
)

CHAIN = (ROOT / "examples/gateway.toml").read_text()
TO_GATEWAY = """
[control.heartbeat]
interval = "300ms"
[control.sgmb]
host = "gw.example.org"
connect = "127.0.0.2:3868"
mmes = ["192.0.2.7", "2001:db8::7"]
"""
ONGOING = 1 | 1 << 13


class OurBmsc(Case):
    def begin(self, more=""):
        self.listener = self.enterContext(socket.create_server(("127.0.0.2", 3868)))
        self.listener.settimeout(PATIENCE)
        self.server = self.start(DIAMETER + MB2U + SERVER + TO_GATEWAY + more)
        self.counter, self.port = 1, 6000
        self.accept()

    def accept(self):
        self.gateway = SocketLink("gw.example.org", self.listener.accept()[0], SGMB)
        self.addCleanup(self.gateway.close)
        self.gateway.handler = self.grant
        self.gateway.start()

    def grant(self, _):
        place = [
            avp("MBMS-GGSN-Address", bytes([127, 0, 0, 2])),
            avp("MBMS-GW-UDP-Port", self.port.to_bytes(2)),
        ]
        return [
            avp("Result-Code", 2001),
            features(0b11),
            avp("Restart-Counter", self.counter),
            *place,
        ]

    def rar(self, action):
        return self.gateway.next_request(lambda r: r.all("MBMS-StartStop-Indication") == [action])

    def check_media(self, bearer):
        self.assertEqual(
            self.bed.media(bearer, udp("127.0.0.2", self.port)).carry(voice(5000, 1)),
            voice(5000, 1),
        )

    def test_start_update_and_stop(self):
        self.begin()
        bearer = self.server.activate(area(1, 258), cells(7))
        self.check_media(bearer)
        start = self.rar(START)
        for name, value in [
            ("TMGI", bearer["TMGI"]),
            ("MBMS-Flow-Identifier", bearer["MBMS-Flow-Identifier"]),
            ("MBMS-Service-Area", bytes.fromhex("0100010102")),
            ("MBMS-Cell-List", bytes.fromhex("000000f11000000007")),
            ("MBMS-Time-To-Data-Transfer", b"\0"),
            ("3GPP-SGSN-Address", bytes([192, 0, 2, 7])),
            ("MBMS-GW-UDP-Port-Indicator", 1),
            ("Destination-Host", b"gw.example.org"),
            ("Re-Auth-Request-Type", 0),
        ]:
            self.assertEqual(start[name], value)
        self.assertEqual((start.all("MBMS-Flags"), start.all("Auth-Session-State")), ([], []))
        self.assertAlmostEqual(seconds(start["MBMS-Session-Duration"]), 12 * 3600, delta=PATIENCE)

        self.server.update(bearer, area(3), qos(level=2))
        update = self.rar(UPDATE)
        self.assertEqual(
            (update["MBMS-Service-Area"], update.all("MBMS-Cell-List")), (b"\0\0\3", [])
        )
        self.assertEqual(
            update["QoS-Information"]["Allocation-Retention-Priority"]["Priority-Level"], 2
        )
        self.server.allocate(0, bearer["TMGI"])
        self.assertIn("MBMS-Session-Duration", self.rar(UPDATE))
        self.server.stop(bearer)
        self.assertEqual(
            {self.rar(STOP)["Session-Id"], update["Session-Id"]}, {start["Session-Id"]}
        )

    def test_a_refusal_reaches_the_server_and_leaves_nothing(self):
        self.begin()
        for code, bit in (4121, 2), (5123, 8), (5120, 12):
            result = avp(
                "Experimental-Result",
                [avp("Vendor-Id", TGPP), avp("Experimental-Result-Code", code)],
            )
            self.gateway.handler = lambda _, result=result: [result]
            self.assertEqual(self.server.result(START, qos(), area(1)), 1 << bit)
        self.assertEqual((self.bed.bearers(), self.server.deallocate()), ([], {}))

    def test_a_slow_gateway_means_ongoing_and_then_a_notification(self):
        self.begin('start_timeout = "6s"\n')
        self.gateway.handler = lambda request: None
        late = self.server.bearer(START, qos(), area(1))
        self.assertEqual(late["MBMS-Bearer-Result"], ONGOING)
        self.gateway.answer(self.rar(START), self.grant(None))
        self.assertEqual(self.server.event(), (late["TMGI"], 0b10, []))
        self.check_media(late)
        never = self.server.bearer(START, qos(), area(1))
        self.assertEqual(self.server.event(), (never["TMGI"], 1, [1]))

    def test_a_bearer_is_not_reported_active_while_the_data_plane_is_down(self):
        self.begin()
        self.gateway.handler = lambda request: None
        wait = self.server.link.post(self.server.gar(bearer_request(START, qos(), area(1))))
        start = self.rar(START)
        self.plane.kill()
        self.control.wait_for("does not answer")
        self.gateway.answer(start, self.grant(None))
        bearer = wait()["MBMS-Bearer-Response"]
        self.assertEqual(bearer["MBMS-Bearer-Result"], ONGOING)
        self.control.wait_for("the gateway takes")
        self.assertEqual(self.bed.bearers()[0]["state"], "starting")
        self.bed.start("dataplane")
        self.assertEqual(self.server.event(), (bearer["TMGI"], 0b10, []))
        self.check_media(bearer)

    def test_a_restart_seen_in_a_heartbeat_re_establishes(self):
        self.begin()
        bearer = self.server.activate()
        first = self.rar(START)
        self.assertIn("Restart-Counter", self.rar(HEARTBEAT))
        self.port, self.counter = 6001, 2
        again = self.rar(START)
        self.assertEqual((again["MBMS-Flags"], again["Session-Id"]), (1, first["Session-Id"]))
        until("the new port", lambda: "127.0.0.2:6001" in str(self.bed.flows()))
        self.check_media(bearer)

    def test_a_stop_outlasts_a_broken_path_and_a_crash(self):
        self.begin()
        stopped, kept = self.server.activate(), self.server.activate()
        self.gateway.handler = ignore
        self.assertEqual(self.server.stop(stopped), 1)
        self.control.kill()
        self.bed.start("control")
        self.accept()
        self.assertEqual(self.rar(STOP)["TMGI"], stopped["TMGI"])
        self.check_media(kept)

    def test_the_gateway_can_probe_and_terminate(self):
        self.begin()
        bearer = self.server.activate()
        session = self.rar(START)["Session-Id"]
        probe = self.gateway.new(SGMB, RAR, avp("MBMS-StartStop-Indication", HEARTBEAT))
        self.assertEqual(
            self.gateway.exchange(probe)["Restart-Counter"],
            self.server.request()["Restart-Counter"],
        )
        cause = [avp("Termination-Cause", 5), avp("Diagnostic-Info", 1)]
        for link, code in (self.server.link, 5003), (self.gateway, 2001), (self.gateway, 5002):
            self.assertEqual(
                link.exchange(link.new(SGMB, STR, *cause, session=session))["Result-Code"], code
            )
        self.assertEqual(self.server.event(), (bearer["TMGI"], 1, [4]))

    def test_a_lasting_path_failure_can_end_the_bearers(self):
        self.begin("release_on_path_failure = true\n")
        bearer = self.server.activate()
        self.gateway.handler = ignore
        self.assertEqual(self.server.event(), (bearer["TMGI"], 1, [3]))


class OurGateway(Case):
    def test_each_request_of_a_bmsc(self):
        bed = self.make_bed(
            CHAIN.replace("[gateway.sgimb]", '[gateway.sgimb]\nports = "6000-6001"')
        )
        bed.start("dataplane")
        bed.start("gateway")
        link = bed.server("bmsc", address=("127.0.0.2", 3868), application=SGMB).link
        tmgi = avp("TMGI", bytes.fromhex("00000100f110"))

        def rar(session, action, *avps):
            return link.exchange(
                link.new(
                    SGMB, RAR, avp("MBMS-StartStop-Indication", action), *avps, session=session
                )
            )

        def refusal(*arguments):
            return rar(*arguments)["Experimental-Result"]["Experimental-Result-Code"]

        started = rar("a", START, tmgi, area(1), features(0xFF), avp("Restart-Counter", 1))
        self.assertEqual(
            (started["MBMS-GGSN-Address"], started["MBMS-GW-UDP-Port"]),
            (bytes([127, 0, 0, 2]), (6000).to_bytes(2)),
        )
        self.assertEqual(started["Supported-Features"]["Feature-List"], 0b11)
        self.assertEqual(
            rar("a", START, tmgi, area(1), avp("MBMS-Flags", 1))["MBMS-GW-UDP-Port"],
            started["MBMS-GW-UDP-Port"],
        )
        self.assertEqual(rar("a", UPDATE, area(2))["Result-Code"], 2001)
        [held] = bed.inventory()["gateway"]
        self.assertEqual((held["service_areas"], held["m1"]["teid"]), ([2], 6000))
        self.assertEqual(
            (refusal("b", START, tmgi), refusal("b", STOP), rar("b", UPDATE)["Result-Code"]),
            (5120, 5121, 5002),
        )
        rar("b", START, tmgi, area(3))
        self.assertEqual(refusal("c", START, tmgi, area(4)), 4121)
        self.assertEqual(link.exchange(link.new(SGMB, ASR, session="b"))["Result-Code"], 2001)
        self.assertEqual(len(bed.flows("gateway")), 1)
        self.assertEqual(
            rar("h", HEARTBEAT, avp("Restart-Counter", 2))["Restart-Counter"],
            started["Restart-Counter"],
        )
        self.assertEqual(bed.flows("gateway"), {})


class Chain(Case):
    def begin(self, config=CHAIN):
        self.server = self.start(config)
        self.gateway = self.bed.start("gateway")

    def check_media(self, bearer):
        [held] = [g for g in self.bed.inventory()["gateway"] if g["tmgi"] == bearer["TMGI"].hex()]
        media = self.bed.m1_media(bearer, held["m1"])
        self.assertEqual(media.carry(voice(5000, 1)), voice(5000, 1))
        return media

    def test_media_outlives_the_gateways_control_and_its_state(self):
        self.enterContext(udp("127.0.0.1", 10000))
        self.begin()
        stopped, bearer = self.server.activate(), self.server.activate()
        media = self.check_media(bearer)
        self.assertIn(
            "232.1.156.65:2152 from 127.0.0.1 TEID 40001",
            self.bed.run("bearers", "--state-dir", self.bed.state).stdout,
        )
        self.gateway.kill()
        self.server.stop(stopped)
        self.assertEqual(media.carry(voice(5000, 2)), voice(5000, 2))
        self.gateway = self.bed.start("gateway")
        until("the STOP", lambda: len(self.bed.inventory()["gateway"]) == 1)
        self.assertEqual(media.carry(voice(5000, 3)), voice(5000, 3))

        self.gateway.kill()
        for file in self.bed.state.glob("gateway.db*"):
            file.unlink()
        self.bed.start("gateway")
        until("re-establishment", lambda: self.bed.bearers()[0]["sgimb"] == "127.0.0.2:40000")
        self.check_media(bearer)
        self.assertEqual(self.server.result(STOP, *identity(bearer)), 1)

    def test_multicast_sgimb(self):
        offer = CHAIN.replace(
            "[control.sgmb]",
            '[control.output]\ninterface = "lo"\n[control.sgmb]\nmulticast_group = "232.9.9.9"',
        )
        self.begin(
            offer.replace("[gateway.sgimb]", '[gateway.sgimb]\nmulticast = true\ninterface = "lo"')
        )
        bearers = [self.server.activate(), self.server.activate()]
        self.assertEqual({held["sgimb"] for held in self.bed.bearers()}, {"232.9.9.9:927"})
        for bearer in bearers:
            self.check_media(bearer)

    def test_sgmb_through_a_relay_with_tls(self):
        config = CHAIN.replace('connect = "127.0.0.2:3868"', 'via = ["relay.example.org"]')
        config = config.replace("[[gateway.bmsc]]", '[[gateway.bmsc]]\nvia = ["relay.example.org"]')
        for section, name in ("control", "bmsc"), ("gateway", "gw"):
            config += f"""
                [{section}.diameter.tls]
                certificate = "{name}.pem"
                key = "{name}.key"
                ca = "ca.pem"
                [[{section}.diameter.relay]]
                host = "relay.example.org"
                connect = "{RELAY_ADDRESS}:5870"
                tls = true
            """
        self.bed = self.make_bed(config)
        self.bed.certify("relay", "bmsc", "gw")
        relay = self.bed.start_relay(tls=True)
        for role in "dataplane", "gateway", "control":
            self.bed.start(role)
        relay.wait_for("-> 'STATE_OPEN'", times=2)
        self.check_media(self.bed.server().activate())

"""Each MB2-C procedure: directly and through a freeDiameter relay, over TCP and TLS."""

import math
import time

from bed import DIAMETER, MB2U, OTHER, RELAY_ADDRESS, SERVER, STATIC, TLS, Bed, Case, until
from links import NodeLink
from server import Server, voice
from wire import (
    GNR,
    START,
    STOP,
    UPDATE,
    area,
    avp,
    bearer_request,
    cells,
    flow,
    identity,
    qos,
    rohc,
    seconds,
    start_time,
)

LIMITS = """
tmgi_pool = "0x100-0x107"
max_tmgis = 6
service_areas = ["1-20"]
qcis = [65, 66]
max_bit_rate = "1 Mbit/s"
highest_priority = 2
"""
AREAS = """
[[control.service_area]]
codes = ["1-9", 30]
[[control.service_area]]
codes = [10]
capacity = "100 kbit/s"
cells = ["001-01-a1", "001-01-a2"]
radio_frequencies = [5230]
[control.heartbeat]
interval = "300ms"
"""
NOBODYS = bytes.fromhex("ffffff00f110")


def outcomes(response):
    return [
        (r.all("Flow-Description"), r["ROHC-Result"])
        for r in response.all("Userplane-Protocol-Result")
    ]


class Procedures:
    relayed = False
    tls = False

    @classmethod
    def config(cls, more=""):
        head = DIAMETER + TLS + 'listen_tls = ["127.0.0.1:5868"]\n'
        way = f"tls = {str(cls.tls).lower()}\n"
        if cls.relayed:
            head += '[[control.diameter.relay]]\nhost = "relay.example.org"\n' + way
            head += f'connect = "{RELAY_ADDRESS}:{5870 if cls.tls else 3870}"\n'
            way += 'via = ["relay.example.org"]\n'
        small_pool = 'tmgi_pool = "0x200-0x201"\nmax_bearers = 1\nrohc = "off"\n'
        return (
            head + MB2U + STATIC + SERVER + way + LIMITS + OTHER + way + small_pool + AREAS + more
        )

    @classmethod
    def setUpClass(cls):
        cls.bed = Bed(cls.config())
        cls.addClassCleanup(cls.bed.close)
        cls.bed.certify("bmsc", "relay", "as", "other", "stranger")
        cls.bed.start("dataplane")
        if cls.relayed:
            cls.bed.start_relay(cls.tls)
        cls.control = cls.bed.start("control")
        cls.server, cls.other = cls.connect("as"), cls.connect("other")
        cls.await_path()

    @classmethod
    def connect(cls, name):
        if cls.relayed:
            address = (RELAY_ADDRESS, 5870 if cls.tls else 3870)
            return cls.bed.server(name, address=address, tls=(name, "relay") if cls.tls else None)
        if cls.tls:
            return cls.bed.server(name, address=("127.0.0.1", 5868), tls=(name, "bmsc"))
        link = NodeLink(f"{name}.example.org", "bmsc.example.org", 3868)
        cls.addClassCleanup(link.close)
        return Server(link)

    @classmethod
    def await_path(cls):
        until("the path", cls.server.reaches_bmsc)

    @classmethod
    def restart(cls, more=""):
        cls.control.terminate()
        cls.bed.config.write_text(cls.config(more))
        cls.control = cls.bed.start("control")
        if not cls.relayed:
            cls.server, cls.other = cls.connect("as"), cls.connect("other")
        cls.await_path()

    def tearDown(self):
        self.server.deallocate()
        self.other.deallocate()
        self.assertEqual(self.bed.flows(), {})

    def test_features_are_our_own_without_fec(self):
        self.server.features = 0b111110
        answer = self.server.request()
        self.assertEqual(answer["Supported-Features"]["Feature-List"], 0b10011)
        self.assertEqual((answer["Auth-Session-State"], answer.avps[0].name), (1, "Session-Id"))
        self.assertEqual(self.other.request()["Supported-Features"]["Feature-List"], 0b11)

    def test_tmgis_are_allocated_renewed_and_deallocated(self):
        granted = self.server.allocate(2)
        first, second = granted.all("TMGI")
        self.assertEqual(seconds(granted["MBMS-Session-Duration"]), 12 * 3600)
        for tmgi in first, second:
            self.assertIn(int.from_bytes(tmgi[:3]), range(0x100, 0x108))
            self.assertEqual(tmgi[3:].hex(), "00f110")
        renewed = self.server.allocate(0, first, NOBODYS)
        self.assertEqual(
            (renewed.all("TMGI"), renewed["TMGI-Allocation-Result"]), ([first], 0b1001)
        )
        bearer = self.server.activate(avp("TMGI", first))
        self.assertEqual(self.server.deallocate(first, NOBODYS), {first: 1, NOBODYS: 0b100})
        self.assertEqual(self.server.stop(bearer), 1 << 3)
        self.assertEqual(self.server.deallocate(), {second: 1})

    def test_quota_and_pool(self):
        granted = self.server.allocate(0xFFFFFFFF)
        self.assertEqual(
            (len(set(granted.all("TMGI"))), granted["TMGI-Allocation-Result"]), (6, 0b10001)
        )
        self.assertEqual(self.server.allocate(1)["TMGI-Allocation-Result"], 0b10000)
        self.assertEqual(self.server.result(START, qos(), area(1)), 1 << 2)
        self.other.activate()
        self.assertEqual(self.other.result(START, qos(), area(1)), 1 << 2)
        granted = self.other.allocate(2)
        self.assertEqual((len(granted.all("TMGI")), granted["TMGI-Allocation-Result"]), (1, 0b101))

    def test_expiry_is_notified_with_the_bearers_that_it_ends(self):
        self.addCleanup(self.restart)
        self.restart('[control.tmgi]\nlifetime = "1s"\n')
        bearer = self.server.activate()
        notification = self.server.notification()
        self.assertEqual(notification["TMGI-Expiry"]["TMGI"], bearer["TMGI"])
        self.assertEqual(notification["Destination-Host"], b"as.example.org")
        news = notification["MBMS-Bearer-Event-Notification"]
        self.assertEqual(news["MBMS-Flow-Identifier"], bearer["MBMS-Flow-Identifier"])
        self.assertEqual(
            (news["MBMS-Bearer-Event"], news["MBMS-Bearer-Event-Diagnostic-Info"]), (1, 0)
        )
        self.assertEqual(self.server.stop(bearer), 1 << 3)

    def test_a_bearer_is_activated_modified_and_deactivated(self):
        bearer = self.server.activate(area(1, 2))
        self.assertEqual(bearer["BMSC-Address"], (1, "127.0.0.1"))
        self.assertEqual(self.bed.media(bearer).carry(voice(5000, 1)), voice(5000, 1))
        self.assertEqual(self.server.update(bearer, area(3), qos(level=4))["MBMS-Bearer-Result"], 1)
        [held] = self.bed.bearers()
        self.assertEqual((held["service_areas"], held["priority"]), ([3], 4))
        self.assertEqual(self.server.stop(bearer), 1)
        self.assertEqual(self.bed.flows(), {})
        again = self.server.activate(avp("TMGI", bearer["TMGI"]))
        for name in "MBMS-Flow-Identifier", "BMSC-Port":
            self.assertNotEqual(again[name], bearer[name])

    def test_each_request_of_a_gar_gets_its_own_result_bit(self):
        bearer = self.server.activate(area(1, 2))
        tmgi, idle = avp("TMGI", bearer["TMGI"]), avp("TMGI", self.server.allocate(1)["TMGI"])
        other_flow = avp("MBMS-Flow-Identifier", b"\x77\x77")
        cases = [
            (0, START, tmgi, qos(), area(3)),
            (2, START, qos(100_001), area(10)),
            (3, START, avp("TMGI", NOBODYS), qos(), area(1)),
            (4, STOP, idle, other_flow),
            (5, START, tmgi, qos(), area(2, 4)),
            (5, UPDATE, *identity(bearer), area(3)),
            (6, UPDATE, tmgi, other_flow, area(5)),
            (7, START, qos(1_000_001), area(1)),
            (7, START, qos(qci=9), area(1)),
            (7, START, qos(level=1), area(1)),
            (7, UPDATE, *identity(bearer), qos(500)),
            (8, START, qos(), area(1, 15)),
            (8, START, qos(), cells(0xB1)),
            (9, START, qos(), area(30)),
            (9, START, qos(), area(1), cells(0xA1)),
            (10, START, qos(), area(1), start_time(-3600)),
            (10, START, qos(), area(1), start_time(13 * 3600)),
            (11, START, qos()),
            (11, START, area(1)),
            (11, STOP, tmgi),
            (11, UPDATE, *identity(bearer)),
        ]
        answer = self.server.request(*(bearer_request(*case[1:]) for case in cases))
        results = [
            response["MBMS-Bearer-Result"] for response in answer.all("MBMS-Bearer-Response")
        ]
        self.assertEqual(results, [1 << case[0] for case in cases])
        self.assertEqual(len(self.bed.flows()), 2)

    def test_areas_are_derived_from_cells(self):
        bearer = self.server.activate(qos(1000), cells(0xA1))
        self.assertEqual(bearer["Radio-Frequency"], 5230)
        tmgi = avp("TMGI", bearer["TMGI"])
        self.assertEqual(self.server.result(START, tmgi, qos(1000), cells(0xA2, 0xA1)), 1 << 5)
        self.server.activate(tmgi, qos(1000), cells(0xA2))
        held = [(b["service_areas"], b["cells"]) for b in self.bed.bearers()]
        self.assertEqual(held, [([10], ["001-01-00000a1"]), ([10], ["001-01-00000a2"])])

    def test_a_bearer_waits_for_its_start_time(self):
        self.server.activate(start_time(3600))
        self.assertEqual(self.bed.flows(), {})
        due = math.floor(time.time() + 1)
        bearer = self.server.activate(start_time(1))
        self.assertEqual(self.server.event(), (bearer["TMGI"], 0b10, []))
        self.assertGreaterEqual(time.time(), due)
        self.assertEqual(self.bed.media(bearer).carry(voice(5000, 1)), voice(5000, 1))

    def test_pre_emption_takes_the_least_that_it_must(self):
        def ask(rate, level, **flags):
            return self.server.bearer(START, area(10), qos(rate, level, **flags))

        safe, small, large = ask(30_000, 15, yields=False), ask(10_000, 14), ask(60_000, 12)
        for refused in ask(1000, 3), ask(20_000, 12, takes=True), ask(80_000, 3, takes=True):
            self.assertEqual(refused["MBMS-Bearer-Result"], 1 << 2)
        self.assertEqual(ask(50_000, 3, takes=True)["MBMS-Bearer-Result"], 1)
        self.assertEqual(self.server.event(), (large["TMGI"], 1, []))
        self.assertEqual([self.server.stop(b) for b in (safe, small, large)], [1, 1, 1 << 4])

    def test_rohc_is_set_up_changed_and_released(self):
        def channel():
            [held] = self.bed.flows().values()
            found = held.get("rohc")
            return found and (
                found["max_cid"],
                [
                    (r["filter"]["destination_port"], r["profile"], r["full_header_period_ms"])
                    for r in found["rules"]
                ],
            )

        odd = "  PERMIT  Out 17\tFROM Any  to 239.1.1.1 / 32 5002 "
        bearer = self.server.activate(rohc(flow(5000)), rohc(odd, profile=2, period=0.25))
        self.assertEqual(outcomes(bearer), [([flow(5000).encode()], 1), ([odd.encode()], 1)])
        self.assertEqual(channel(), (15, [(5000, "0x0001", 500), (5002, "0x0002", 250)]))
        self.server.update(bearer, rohc(flow(5004), profile=0x101), avp("ROHC-Max-CID", 300))
        self.server.update(bearer, area(2))
        self.assertEqual(channel(), (300, [(5004, "0x0101", 500)]))
        self.assertEqual(outcomes(self.server.update(bearer, avp("ROHC-Max-CID", 300))), [([], 1)])
        self.assertIsNone(channel())

    def test_rohc_fails_flow_by_flow_while_the_bearer_succeeds(self):
        bearer = self.server.activate(
            rohc(
                flow(1), "permit out 17 from any to any 1-9", "deny", "permit out 6 from any to any"
            ),
            *(rohc(flow(2), period=period) for period in (math.nan, math.inf, -1.0)),
            rohc(flow(3), profile=3),
            rohc(flow(4), profile=0x101),
        )
        self.assertEqual(
            [result for _, result in outcomes(bearer)], [1, *[1 << 5] * 6, 1 << 4, 1 << 4]
        )
        before = self.bed.flows()
        refused = self.server.update(bearer, rohc(flow(5)), avp("ROHC-Max-CID", 16384))
        self.assertEqual((outcomes(refused)[0][1], self.bed.flows()), (1 << 5, before))
        self.assertEqual(outcomes(self.other.activate(rohc(flow(1))))[0][1], 1 << 2)

    def test_fec_and_security_are_declined(self):
        bearer = self.server.activate(avp("FEC-Request", "v=0\r\n"), avp("MB2U-Security", 1))
        self.assertEqual(
            (bearer["Userplane-Protocol-Result"]["FEC-Result"], bearer["MB2U-Security"]), (0b100, 0)
        )

    def test_servers_cannot_see_or_touch_each_other(self):
        bearer = self.server.activate()
        tmgi = bearer["TMGI"]
        self.assertEqual(self.other.stop(bearer), 1 << 3)
        self.assertEqual(self.other.update(bearer, area(2))["MBMS-Bearer-Result"], 1 << 3)
        self.assertEqual(self.other.result(START, avp("TMGI", tmgi), qos(), area(2)), 1 << 3)
        self.assertEqual(self.other.allocate(0, tmgi)["TMGI-Allocation-Result"], 1 << 3)
        self.assertEqual(
            (self.other.deallocate(tmgi), self.other.deallocate()), ({tmgi: 0b100}, {})
        )
        posing = self.other.request(
            avp("Route-Record", "as.example.org"), bearer_request(STOP, *identity(bearer))
        )
        self.assertEqual(posing["MBMS-Bearer-Response"]["MBMS-Bearer-Result"], 1 << 1)
        self.assertEqual(self.server.stop(bearer), 1)

    def test_a_retransmission_is_answered_again(self):
        request = self.server.gar(bearer_request(START, qos(), area(1)))
        first = self.server.link.exchange(request)["MBMS-Bearer-Response"]
        request.header.is_retransmit = True
        second = self.server.link.exchange(request)["MBMS-Bearer-Response"]
        self.assertEqual((repr(second), len(self.bed.flows())), (repr(first), 1))

    def test_a_refusal_is_repeated_although_the_request_could_now_succeed(self):
        first = self.server.activate()
        overlapping = self.server.gar(bearer_request(START, identity(first)[0], qos(), area(1)))
        refusal = self.server.link.exchange(overlapping)["MBMS-Bearer-Response"]
        self.server.stop(first)
        overlapping.header.is_retransmit = True
        again = self.server.link.exchange(overlapping)["MBMS-Bearer-Response"]
        self.assertEqual((repr(again), self.bed.flows()), (repr(refusal), {}))

    def test_proxy_info_comes_back_in_order(self):
        proxies = [
            avp("Proxy-Info", [avp("Proxy-Host", "p.example.org"), avp("Proxy-State", s)])
            for s in "ab"
        ]
        echoed = self.server.request(*proxies).all("Proxy-Info")
        self.assertEqual([info["Proxy-State"] for info in echoed], [b"a", b"b"])

    def test_heartbeats_and_restart_counters_go_both_ways(self):
        ours = self.server.request(avp("Restart-Counter", 7))["Restart-Counter"]
        self.server.activate()
        for counter in 7, 6:
            self.server.request(avp("Restart-Counter", counter))
            self.assertEqual(len(self.bed.flows()), 1)
        self.server.request(avp("Restart-Counter", 8))
        self.assertEqual(self.bed.flows(), {})

        self.server.activate()
        link, usual = self.server.link, self.server.link.handler
        link.handler = lambda request: [*usual(request), avp("Restart-Counter", 9)]
        self.server.features |= 1
        self.server.request()
        heartbeat = link.next_request(lambda request: request.header.command_code == GNR)
        self.assertEqual(heartbeat["Restart-Counter"], ours)
        until("the restart to be noticed", lambda: not self.bed.flows())
        self.server.features &= ~1


class Relayed(Procedures):
    relayed = True

    def test_a_stranger_behind_the_relay_is_not_authorized(self):
        stranger = self.connect("stranger")
        self.assertEqual(stranger.result(START, qos(), area(1)), 1 << 1)
        self.assertEqual(stranger.allocate(1)["TMGI-Allocation-Result"], 1 << 1)
        self.assertEqual(stranger.deallocate(NOBODYS), {NOBODYS: 1 << 1})
        self.assertEqual(stranger.link.exchange(stranger.gar())["Result-Code"], 5003)


class DirectTcp(Procedures, Case):
    pass


class DirectTls(Procedures, Case):
    tls = True


class RelayedTcp(Relayed, Case):
    pass


class RelayedTls(Relayed, Case):
    tls = True

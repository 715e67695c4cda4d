"""What the settings and the requests do to the packets."""

import itertools
import socket

from bed import DIAMETER, MB2U, OTHER, PLAIN, SERVER, STATIC, Case
from server import udp, voice
from wire import avp, flow, qos, rohc

PAYLOAD = 32


def is_full_header(packet, profile):
    """An IR of this profile, on a small CID."""
    return (packet[1:] if packet[0] >> 4 == 0xE else packet)[:2] == bytes([0xFD, profile & 0xFF])


class Compression(Case):
    def test_every_profile_and_the_setting_that_reads_1_and_2_as_v2(self):
        v1 = self.start(PLAIN + OTHER + 'rohc = "v2"\n')
        v2 = self.bed.server("other")
        sent = [voice(5000, n) for n in range(30)] + [voice(6000, 0)]
        for server, asked, used in [
            (v1, 1, 1),
            (v1, 2, 2),
            (v1, 0x101, 0x101),
            (v1, 0x102, 0x102),
            (v2, 1, 0x101),
            (v2, 2, 0x102),
        ]:
            with self.subTest(asked=asked, used=used):
                media = self.bed.media(
                    server.activate(rohc(flow(5000), profile=asked, period=600.0))
                )
                carried = [media.carry(packet) for packet in sent]
                self.assertTrue(is_full_header(carried[0], used))
                rtp = 0 if used & 0xFF == 1 else 12
                self.assertLessEqual(min(map(len, carried)), PAYLOAD + rtp + 2)
                self.assertTrue(carried[-1].endswith(sent[-1]) and carried[-1] != sent[-1])
                self.assertEqual(self.bed.restore(carried, used), sent)

    def test_a_live_bearer_changes_without_disturbing_an_unchanged_flow(self):
        server = self.start()
        bearer = server.activate()
        media, numbers, steady = (
            self.bed.media(bearer),
            itertools.count(),
            rohc(flow(5000), period=600.0),
        )

        def talk():
            sent = [voice(5000, next(numbers)) for _ in range(20)]
            return sent, [media.carry(packet) for packet in sent]

        self.assertEqual(*talk())
        server.update(bearer, steady)
        sent, carried = talk()
        for change in [rohc(flow(5002)), steady], [steady]:
            server.update(bearer, *change, avp("ROHC-Max-CID", 15))
            more, compressed = talk()
            self.assertFalse(any(is_full_header(packet, 1) for packet in compressed))
            sent, carried = sent + more, carried + compressed
        self.assertEqual(self.bed.restore(carried), sent)
        server.update(bearer, steady, avp("ROHC-Max-CID", 100))
        sent, carried = talk()
        self.assertEqual(self.bed.restore(carried, max_cid=100), sent)
        server.update(bearer, avp("ROHC-Max-CID", 100))
        self.assertEqual(*talk())


class Settings(Case):
    def test_sync_dscp_and_bit_rate(self):
        server = self.start(
            PLAIN
            + """
            [control.sync]
            sequence = "40ms"
            msp = "160ms"
            period = "593s 920ms"
            delay = "100ms"
            epoch = "1980-01-06T00:00:00Z"
            closing = "type3"
            closing_repeats = 2
            [control.output]
            dscp = 10
            dscp_by_qci = { 65 = 46 }
            """
        )
        media = self.bed.media(server.activate(qos(64_000)))
        server.activate(qos(qci=66))
        first, second = self.bed.flows().values()
        self.assertEqual(
            (first["max_bit_rate"], first["output"]["dscp"], second["output"]["dscp"]),
            (64_000, 46, 10),
        )
        timing = {"sequence_ms": 40, "msp_ms": 160, "period_ms": 593_920, "delay_ms": 100}
        self.assertEqual(
            first["sync"],
            {**timing, "epoch_ms": 315_964_800_000, "closing": "type3", "closing_repeats": 2},
        )
        media.sink.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        pdu, [(_, _, tos)], *_ = media.sink.recvmsg(2000, 64)
        self.assertEqual((pdu[0] >> 4, tos[0] >> 2), (3, 46))

    def test_ipv6_mb2u_for_one_server(self):
        server = self.start(
            DIAMETER + MB2U + STATIC + SERVER.replace('"]', '", "::1"]') + 'mb2u_address = "::1"\n'
        )
        bearer = server.activate()
        self.assertEqual(bearer["BMSC-Address"], (2, "::1"))
        self.assertEqual(self.bed.media(bearer, source="::1").carry(voice(5000, 1)), voice(5000, 1))

    def test_ipv6_sgimb(self):
        bearer = self.start(PLAIN.replace("127.0.0.2", "::1")).activate()
        media = self.bed.media(bearer, udp("::1", bearer["BMSC-Port"]))
        self.assertEqual(media.carry(voice(5000, 1)), voice(5000, 1))

    def test_only_the_servers_own_addresses_may_send(self):
        bearer = self.start().activate()
        media = self.bed.media(bearer)
        self.enterContext(udp("127.0.0.9", 0)).sendto(voice(5000, 1), media.destination)
        self.assertEqual(media.carry(voice(5000, 2)), voice(5000, 2))

    def test_m1_straight_from_the_bmsc(self):
        m1 = '[control.m1]\ngroups = "232.1.0.0/16"\nsource = "127.0.0.1"\nteid_base = 0x50000\n'
        server = self.start(DIAMETER + MB2U + SERVER + m1 + '[control.output]\ninterface = "lo"\n')
        bearers = [server.activate(), server.activate()]
        legs = [held["m1"] for held in self.bed.bearers()]
        self.assertEqual(
            [(leg["destination"], leg["teid"]) for leg in legs],
            [("232.1.39.16:2152", 0x52710), ("232.1.39.17:2152", 0x52711)],
        )
        for bearer, leg in zip(bearers, legs, strict=True):
            self.assertEqual(self.bed.m1_media(bearer, leg).carry(voice(5000, 1)), voice(5000, 1))

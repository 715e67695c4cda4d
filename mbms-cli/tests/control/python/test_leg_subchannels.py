"""What the participating function puts on a bearer, judged by tshark and libsrtp too."""

import json
import socket
import sqlite3
import subprocess
import time

from bed import until, write_pcap
from leg import (
    IDLE,
    MAP,
    MSCCK,
    MUSIK,
    PAGING,
    TAKEN,
    UNMAP,
    WANTS_ACK,
    Leg,
    Packet,
    app,
    floor,
    group_id,
    place,
    rtp,
)
from libsrtp import Srtcp
from server import udp

GENERAL = "239.0.0.1:5000"


def about(subtype, bearer, group, *fields):
    return app(subtype, bearer["general_purpose_ssrc"], b"MCMC", (2, group_id(group)), *fields)


def map_of(bearer, group, tmgi, lines, *words):
    field = bytes([lines, 0]) + b"".join(it.to_bytes(4) for it in words)
    subchannel = (0, field + socket.inet_aton("239.0.0.2"))
    return about(MAP, bearer, group, (1, bytes.fromhex(tmgi)), subchannel)


class Subchannels(Leg):
    def floor_ssrc(self, group):
        return self.api("GET", f"groups/{group}")["conversation"]["floor_ssrc"]

    def tshark(self, packets, *fields):
        """A line of fields for each packet."""
        frames = [bytes(12) + (b"\x08\0" if it[0] == 0x45 else b"\x86\xdd") + it for it in packets]
        write_pcap(self.bed.folder / "air.pcap", frames)
        command = ["tshark", "-r", "air.pcap", "-d", "udp.port==5000-7000,rtcp", "-T", "fields"]
        command += ["-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"]
        command += [f"-e{field}" for field in fields]
        done = subprocess.run(command, cwd=self.bed.folder, capture_output=True, check=True)
        return [line.split() for line in done.stdout.decode().splitlines()]

    def test_a_conversation_with_rtp_and_rtcp_on_one_port(self):
        self.begin()
        bearer, fire = self.bearer(), self.group("fire")
        control, media = place(fire["floor_control"]), place(fire["media"])
        self.server.sendto(floor(IDLE, 0), control)
        self.server.sendto(b"junk", control)
        udp("127.0.0.9", 0).sendto(floor(TAKEN, 1), control)
        dropped = {"no_conversation": 1, "not_floor_control": 1, "sender": 1}
        until("the drops", lambda: self.api("GET", "status")["dropped"] == dropped)

        for _ in range(2):
            self.server.sendto(floor(TAKEN | WANTS_ACK, 1), control)
        own = self.events.next("conversation_started")["subchannel"]
        ssrc = self.floor_ssrc("fire")
        ack = app(10, ssrc, b"MCPT", (10, b"\0\1"), (12, bytes([TAKEN, 0])))
        self.assertEqual([self.server.recv(99), self.server.recv(99)], [ack, ack])
        expected = (GENERAL, map_of(bearer, "fire", bearer["tmgi"], 0x10, ssrc, 6000))
        self.assertEqual(Packet.parse(self.on_air(bearer))[:2], expected)
        self.assertEqual(self.next_to(bearer, own).payload, floor(TAKEN, 1, ssrc))

        for sequence in (1, 1, 2, 1, 2, 3):
            self.server.sendto(rtp(sequence), media)
        voice = [self.next_to(bearer, own).payload for _ in range(3)]
        self.assertEqual(voice, [rtp(1), rtp(2), rtp(3)])
        self.assertEqual(self.next_to(bearer, GENERAL)[:2], expected)
        self.api("POST", "groups/fire/paging")
        self.assertEqual(self.next_to(bearer, own).payload, about(PAGING, bearer, "fire"))
        self.api("DELETE", "groups/fire/conversation")
        self.assertEqual(self.next_to(bearer, own).payload, about(UNMAP, bearer, "fire"))
        self.assertEqual(self.events.next("conversation_ended")["reason"], "released")
        self.assertNotIn("inner", self.bed.flows("participating")["city"]["feeds"][0])

    def test_conversations_share_a_floor_port_on_another_bearer_until_it_is_full(self):
        self.begin()
        control = self.bearer("control", subchannels=[])
        voice = self.bearer(general_purpose=None, mapped_by="control", floor_port=7000)
        groups = {name: self.group(name) for name in ("fire", "medics", "police")}
        for name, port in [("fire", 6000), ("medics", 6002)]:
            self.talk(groups[name])
            ssrc = self.floor_ssrc(name)
            expected = map_of(control, name, voice["tmgi"], 0x23, 7000, ssrc, port)
            until("its Map", lambda it=expected: self.next_to(control, GENERAL).payload == it)
            self.assertEqual(self.next_to(voice, "239.0.0.2:7000").payload, floor(TAKEN, 1, ssrc))
        self.assertNotEqual(self.floor_ssrc("fire"), self.floor_ssrc("medics"))
        refusal = self.talk(groups["police"], outcome="conversation_refused")
        self.assertEqual((refusal["group"], refusal["reason"]), ("police", "bearer_full"))
        self.api("DELETE", "groups/fire")
        self.assertEqual(self.talk(groups["police"])["subchannel"], "239.0.0.2:6000")

        self.api("POST", "bearers/city/monitoring", {"active": False})
        expected = bytes.fromhex(f"83cc0004 4d434d43 0106{voice['tmgi']} 03010000")
        until("the message", lambda: self.next_to(control, GENERAL).payload == expected)
        self.assertEqual(self.api.call("DELETE", "bearers/control")[0], 409)

    def test_the_bit_rate_admits_more_with_rohc(self):
        self.begin()
        self.bearer(bit_rate=100_000)
        groups = [self.group("fire"), self.group("medics")]
        self.talk(groups[0])
        self.assertEqual(self.talk(groups[1], 1, "conversation_refused")["reason"], "bearer_full")
        self.bearer(bit_rate=100_000, rohc={"mode": "local"})
        self.assertEqual(self.events.next("conversation_ended")["reason"], "changed")
        for group in groups:
            self.talk(group)
        self.assertLessEqual(self.api("GET", "bearers/city")["bit_rate_in_use"], 100_000)
        self.assertEqual(self.bed.flows("participating")["city"]["max_bit_rate"], 100_000)

    def test_a_group_keeps_its_ports_on_another_bearer(self):
        self.begin()
        bearers, fire = {name: self.bearer(name) for name in "ab"}, self.group("fire", "b")
        for name in "ab":
            self.assertEqual(self.group("fire", name)["media"], fire["media"])
            own = self.talk(fire)["subchannel"]
            self.next_to(bearers[name], own)
            self.server.sendto(rtp(1), place(fire["media"]))
            self.assertEqual(self.next_to(bearers[name], own).payload, rtp(1))

    def test_control_joins_the_voice_in_one_rohc_channel(self):
        self.begin()
        bearer, fire = self.bearer(rohc={"mode": "local"}), self.group("fire")
        self.talk(fire)
        voice, air = [rtp(sequence) for sequence in range(30)], []
        for packet in voice:
            self.server.sendto(packet, place(fire["media"]))
            air.append(self.on_air(bearer))
            while not air[-1].endswith(packet[12:]):
                air.append(self.on_air(bearer))
        self.assertEqual(min(map(len, air)) - len(voice[0][12:]), 1)
        restored = [Packet.parse(it).payload for it in self.bed.restore(air, 0x0101)]
        self.assertEqual([it for it in restored if it[1] != 204], voice)
        self.assertIn(floor(TAKEN, 1, self.floor_ssrc("fire")), restored)

    def test_voice_holds_off_t15_and_silence_brings_four_unmaps(self):
        self.begin('[participating.timers]\nt15 = "2s"')
        bearer, fire = self.bearer(), self.group("fire")
        own = self.talk(fire)["subchannel"]
        for sequence in range(30):
            self.server.sendto(rtp(sequence), place(fire["media"]))
            time.sleep(0.1)
        self.assertEqual(self.events.next("conversation_ended")["reason"], "inactivity")
        sent = [self.next_to(bearer, own).payload for _ in range(35)][1:]
        self.assertEqual(sent, [*map(rtp, range(30)), *[about(UNMAP, bearer, "fire")] * 4])

    def test_a_conversation_goes_on_through_a_crash(self):
        self.begin()
        bearer, fire = self.bearer(), self.group("fire")
        own = self.talk(fire)["subchannel"]
        self.next_to(bearer, own)
        self.leg.kill()
        self.server.sendto(rtp(1), place(fire["media"]))
        self.launch()
        self.server.sendto(rtp(2), place(fire["media"]))
        self.assertEqual([self.next_to(bearer, own).payload for _ in "12"], [rtp(1), rtp(2)])
        expected = map_of(bearer, "fire", bearer["tmgi"], 0x10, self.floor_ssrc("fire"), 6000)
        until("its Map", lambda: self.next_to(bearer, GENERAL).payload == expected)

    def test_no_map_is_policed_after_a_restart(self):
        self.begin()
        control = self.bearer("control", subchannels=[], bit_rate=150_000)
        pool = [f"239.0.0.2:{6000 + it}" for it in range(25)]
        self.bearer(general_purpose=None, mapped_by="control", subchannels=pool, bit_rate=10**7)
        names = [f"g{it}" for it in range(25)]
        for name in names:
            self.talk(self.api("PUT", f"groups/{name}", {"id": name + "x" * 250, "bearer": "city"}))
        self.crash()
        unheard = {self.floor_ssrc(name).to_bytes(4) for name in names}
        for _ in range(1000):
            unheard.discard(self.on_air(control)[-12:-8])
            if not unheard:
                break
        self.assertEqual(unheard, set())

    def test_libsrtp_takes_every_message_and_no_index_comes_twice(self):
        self.begin()
        bearer, fire = self.bearer(), self.group("fire")
        self.api("PUT", "bearers/city/mscck", MSCCK)
        mscck, musik = Srtcp(MSCCK), Srtcp(MUSIK)
        indices = {MSCCK["id"]: [], MUSIK["id"]: []}

        def until_plain(wanted):
            while True:
                payload = Packet.parse(self.on_air(bearer)).payload
                indices[mki := payload[-4:].hex()].append(payload[-8:-4])
                if (mscck if mki == MSCCK["id"] else musik).unprotect(payload) == wanted:
                    return mki

        def converse(key):
            self.talk(fire)
            self.assertEqual(until_plain(floor(TAKEN, 1, self.floor_ssrc("fire"))), key["id"])
            self.api("DELETE", "groups/fire/conversation")
            self.assertEqual(until_plain(about(UNMAP, bearer, "fire")), MSCCK["id"])

        converse(MSCCK)
        self.api("PUT", "groups/fire/musik", MUSIK)
        converse(MUSIK)
        self.crash()
        converse(MUSIK)
        # The same key, supplied anew after it was forgotten.
        self.api("DELETE", "groups/fire/musik")
        self.crash()
        self.api("PUT", "groups/fire/musik", MUSIK)
        converse(MUSIK)
        for used in indices.values():
            self.assertEqual(used, sorted(set(used)))

        shown = json.dumps([self.api("GET", it) for it in ("bearers", "groups", "status")])
        shown += "".join(daemon.log.read_text() for daemon in self.bed.daemons)
        self.assertIn(MUSIK["id"], shown)
        for secret in ("a1a1a1a1", "b2b2b2b2", "c3c3c3c3", "d4d4d4d4"):
            self.assertNotIn(secret, shown.lower())

    def test_a_spent_key_ends_the_conversation_and_sends_nothing_in_clear(self):
        self.begin()
        bearer, fire = self.bearer(), self.group("fire")
        self.api("PUT", "bearers/city/mscck", MSCCK)
        self.leg.terminate()
        with sqlite3.connect(self.bed.state / "participating.db") as database:
            database.execute(f"UPDATE records SET value = '{2**31 - 3}' WHERE key LIKE 'indices/%'")
        self.launch()
        self.assertEqual(self.talk(fire, 1, "conversation_ended")["reason"], "key_spent")
        self.assertEqual(self.talk(fire, 2, "conversation_refused")["reason"], "key_spent")
        self.assertEqual(self.api("GET", "bearers/city")["mscck"]["indices_left"], 0)
        self.api("PUT", "bearers/city/mscck", MUSIK)
        self.talk(fire, 3)
        ends = [self.on_air(bearer)[-8:].hex() for _ in range(4)]
        self.assertEqual(ends, [*(f"fffffff{it}50000001" for it in "def"), "8000000060000001"])

    def test_tshark_reads_the_published_layout_and_floor_control(self):
        self.begin()
        v6 = {"general_purpose": "[ff3e::1]:5000", "subchannels": ["[ff3e::2]:6000"]}
        bearers = {
            "a": self.bearer(
                "a", layout="published", floor_port=7000, subchannels=["239.0.0.2:6000"]
            ),
            "b": self.bearer("b", layout="published", source="2001:db8::1", **v6),
        }
        packets = []
        for name, bearer in bearers.items():
            self.talk(self.group(name, name))
            packets += [self.on_air(bearer), self.on_air(bearer)]
        checks = self.tshark(packets, "ip.checksum.status", "udp.checksum.status")
        self.assertEqual(checks, [["1", "3"]] * 2 + [["1"]] * 2)
        # It knows subchannel control only under an earlier name.
        packets = [it.replace(b"MCMC", b"MCCP") for it in packets]
        mccp = ["audio_m_line_no", "floor_m_line_no", "floor_port_no", "media_port_no"]
        fields = [f"rtcp.app_data.mccp.{it}" for it in (*mccp, "ipv4", "ipv6")]
        fields += ["rtcp.mcptt.granted_partys_id", "rtcp.app_data.mcptt.msg_seq_num"]
        taken = ["sip:alice@example.org", "1"]
        self.assertEqual(
            self.tshark(packets, *fields),
            [["2", "3", "7000", "6000", "239.0.0.2"], taken, ["1", "0", "6000", "ff3e::2"], taken],
        )

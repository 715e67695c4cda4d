"""The participating function's bearers, against a BM-SC on python-diameter, and its API."""

import json
import resource
import subprocess

from bed import DIAMETER, MB2U, RELAY_ADDRESS, SERVER, STATIC, TLS, Case, until
from leg import BEARER, CONFIG, MSCCK, Leg, place
from openapi import DESCRIPTION, Api, Events
from wire import START, STOP, UPDATE, avp

FIRST, SECOND = bytes.fromhex("00000100f110"), bytes.fromhex("00000200f110")


class Bearers(Leg):
    def request(self, action):
        request = self.bmsc.next("MBMS-Bearer-Request")
        self.assertEqual(request["MBMS-StartStop-Indication"], action)
        return request

    def test_create_change_and_release(self):
        self.begin()
        self.assertEqual(self.api.call("PUT", "bearers/city", BEARER)[0], 201)
        start = self.request(START)
        self.assertEqual(start["MBMS-Service-Area"].hex(), "0100010102")
        self.assertEqual(start["QoS-Information"]["Guaranteed-Bitrate-DL"], 500_000)
        self.assertEqual(start["QoS-Information"]["QoS-Class-Identifier"], 65)
        self.assertNotIn("ROHC-Request", start)

        # Neither of these concerns the BM-SC.
        self.assertEqual(self.api.call("PUT", "bearers/city", BEARER)[0], 200)
        self.bearer(rohc={"mode": "local"})
        rules = self.bed.flows("participating")["city"]["rohc"]["rules"]
        self.assertEqual([rule["profile"] for rule in rules], ["0x0101"] * 2)

        self.bearer(rohc={"mode": "bmsc", "max_cid": 20}, priority={"level": 3})
        update = self.request(UPDATE)
        arp = update["QoS-Information"]["Allocation-Retention-Priority"]
        self.assertEqual((arp["Priority-Level"], update["ROHC-Max-CID"]), (3, 20))
        self.assertEqual(update["ROHC-Request"]["ROHC-Profile"], 0x0101)
        flows = [f"permit out 17 from any to 239.0.0.2 {port}" for port in (6000, 6002)]
        asked = update["ROHC-Request"].all("Flow-Description")
        self.assertEqual([it.decode() if isinstance(it, bytes) else it for it in asked], flows)
        self.assertNotIn("rohc", self.bed.flows("participating")["city"])

        # MB2-C cannot end ROHC.
        changed = self.bearer()
        self.request(STOP)
        self.assertEqual(self.request(START)["TMGI"], FIRST)
        flow = self.bed.flows("participating")["city"]
        self.assertEqual(flow["output"]["destination"], changed["mb2u"])
        self.assertEqual(place(changed["mb2u"]), self.bmsc.sinks[FIRST].getsockname())

        self.group("fire")
        self.assertEqual(self.api.call("DELETE", "bearers/city")[0], 409)
        self.api("DELETE", "groups/fire")
        self.api("DELETE", "bearers/city")
        self.assertEqual(self.bmsc.next("TMGI-Deallocation-Request")["TMGI"], FIRST)
        self.assertEqual((self.api("GET", "bearers"), self.bed.flows("participating")), ({}, {}))

    def test_a_bmsc_that_reads_profile_1_as_version_2(self):
        self.begin('rohc = "v2"')
        self.bearer(rohc={"mode": "bmsc"})
        self.assertEqual(self.request(START)["ROHC-Request"]["ROHC-Profile"], 1)

    def test_a_refusal_leaves_nothing(self):
        self.begin()
        self.bmsc.result = 1 << 2
        status, refusal = self.api.call("PUT", "bearers/city", BEARER)
        self.assertEqual(status, 502)
        self.assertIn("resources exceeded", refusal["message"])
        self.bmsc.result, self.bmsc.rohc_result = 1, 1 << 4
        status, refusal = self.api.call("PUT", "bearers/city", BEARER | {"rohc": {"mode": "bmsc"}})
        self.assertIn("unknown profile", refusal["message"])
        self.assertEqual(self.bmsc.next("TMGI-Deallocation-Request")["TMGI"], FIRST)
        self.assertEqual(self.api("GET", "bearers"), {})

    def test_the_tmgi_is_renewed(self):
        self.begin()
        self.bmsc.lifetime = 1
        self.bearer()
        for _ in range(2):
            renewal = self.bmsc.next("TMGI-Allocation-Request")
            self.assertEqual((renewal["TMGI"], renewal["TMGI-Number"]), (FIRST, 0))

    def test_a_lost_bearer_is_set_up_again(self):
        self.begin()
        self.bearer()
        group = self.group("fire")

        def comes_back(reason, tmgi):
            self.assertIn(reason, self.events.next("bearer_lost")["reason"])
            self.assertEqual(self.events.next("bearer_active")["tmgi"], f"{tmgi:06x}00f110")
            self.talk(group)
            self.next_to(self.api("GET", "bearers/city"), "239.0.0.1:5000")

        identity = [avp("TMGI", FIRST), avp("MBMS-Flow-Identifier", b"\0\1")]
        self.bmsc.notify(
            avp("MBMS-Bearer-Event-Notification", [*identity, avp("MBMS-Bearer-Event", 1)])
        )
        comes_back("ended it", 1)
        self.bmsc.notify(avp("TMGI-Expiry", [avp("TMGI", FIRST)]))
        comes_back("expired", 2)
        self.bmsc.counter += 1
        comes_back("restarted", 3)
        # A BM-SC without a Restart-Counter.
        self.bmsc.leave()
        self.bmsc.counter, self.bmsc.sinks, self.bmsc.is_away = 0, {}, False
        comes_back("does not know", 4)

    def test_what_was_acknowledged_survives_a_crash(self):
        self.begin()
        self.bearer("gone")
        self.bearer()
        self.group("fire")
        self.bmsc.leave()
        self.api("DELETE", "bearers/gone")
        self.assertEqual(self.api.call("PUT", "bearers/new", BEARER)[0], 503)
        before = [self.api("GET", it) for it in ("bearers", "groups")]
        counter = self.bmsc.next("Restart-Counter")
        self.crash()
        self.assertEqual([self.api("GET", it) for it in ("bearers", "groups")], before)
        self.bmsc.is_away = False
        self.assertEqual(self.bmsc.next("TMGI-Allocation-Request")["TMGI"], SECOND)
        self.assertEqual(self.bmsc.next("TMGI-Deallocation-Request")["TMGI"], FIRST)
        self.assertEqual(self.bmsc.next("Restart-Counter"), counter)
        self.leg.terminate()

    def test_a_full_disk_refuses_changes_and_stops_no_conversation(self):
        self.begin()
        self.bearer()
        fire = self.group("fire")
        size = (self.bed.state / "participating.db-wal").stat().st_size
        resource.prlimit(self.leg.process.pid, resource.RLIMIT_FSIZE, (size, -1))
        self.assertEqual(self.api.call("PUT", "bearers/new", BEARER)[0], 503)
        self.assertEqual(self.bmsc.next("TMGI-Deallocation-Request")["TMGI"], SECOND)
        self.assertEqual(self.api.call("DELETE", "groups/fire")[0], 503)
        self.talk(fire)
        resource.prlimit(self.leg.process.pid, resource.RLIMIT_FSIZE, (-1, -1))
        self.bearer("new")


class OurBmsc(Case):
    def check(self, config, relay=False):
        """A bearer is set up, and again after the BM-SC has lost its state."""
        bed = self.make_bed(config)
        bed.certify("as", "bmsc", "relay")
        if relay:
            bed.start_relay(tls=False)
        control = [bed.start(role) for role in ("dataplane", "control", "participating")][1]
        events = Events(api := Api(bed.state / "participating.sock"))
        settings = BEARER | {"rohc": {"mode": "bmsc"}}
        until("a bearer", lambda: api.call("PUT", "bearers/city", settings)[0] < 300)
        api("PUT", "bearers/city", settings | {"service_areas": [3], "priority": {"level": 2}})
        control.terminate()
        for file in bed.state.glob("control.db*"):
            file.unlink()
        bed.start("control")
        events.next("bearer_lost")
        tmgi = events.next("bearer_active")["tmgi"]
        self.assertEqual([it["tmgi"] for it in bed.bearers()], [tmgi])
        api("DELETE", "bearers/city")
        self.assertEqual(bed.bearers(), [])

    def test_over_tls(self):
        ours = CONFIG.replace("heartbeat", TLS.replace("bmsc.", "as.") + "heartbeat") + "tls = true"
        theirs = DIAMETER.replace("listen", TLS + "listen_tls").split('"socket"')[1]
        self.check(ours + theirs + MB2U + STATIC + SERVER + "tls = true")

    def test_through_a_relay(self):
        relay = f'"{RELAY_ADDRESS}:3870"'
        ours = CONFIG.replace('"127.0.0.1:3868"', relay) + 'relay = "relay.example.org"'
        theirs = DIAMETER.split('"socket"')[1]
        theirs += f'relay = [{{ host = "relay.example.org", connect = {relay} }}]\n'
        self.check(ours + theirs + MB2U + STATIC + SERVER + 'via = ["relay.example.org"]', True)


class Interface(Leg):
    def test_bad_requests_name_their_fault(self):
        self.begin()
        self.bearer()
        for changes, words in [
            ({"bitrate": 1}, "unknown field `bitrate`"),
            ({"bit_rate": "fast"}, "bit_rate: invalid type"),
            ({"service_areas": []}, "service_areas must"),
            ({"subchannels": ["192.0.2.1:6000"]}, "multicast"),
            ({"subchannels": ["239.0.0.1:5000"]}, "must not share"),
            ({"subchannels": ["[ff3e::1]:6000"]}, "IP version"),
            ({"floor_port": 6000}, "must not share"),
            ({"floor_port": 7000, "layout": "published"}, "published layout"),
            ({"rohc": {"max_cid": 1}}, "rohc.max_cid"),
            ({"bmsc": "other.example.org"}, "bmsc must"),
            ({"mapped_by": "city"}, "either"),
            ({"mapped_by": "nowhere", "general_purpose": None}, "mapped_by must"),
        ]:
            status, refusal = self.api.call("PUT", "bearers/new", BEARER | changes)
            self.assertEqual(status, 400)
            self.assertIn(words, refusal["message"])
        self.group("fire")
        twin = {"id": "sip:fire@example.org", "bearer": "city"}
        for path, body, status in [
            ("bearers/a.b", BEARER, 400),
            ("bearers/new", b"[" * 100_000, 400),
            ("bearers/new", json.dumps(BEARER).encode() + b"}", 400),
            ("groups/twin", twin, 409),
            ("groups/twin", twin | {"id": "sip:a\r\nb"}, 400),
            ("groups/twin", twin | {"bearer": "nowhere"}, 400),
            ("groups/nobody/musik", MSCCK, 404),
            ("bearers/utf16", json.dumps(BEARER).encode("utf-16"), 201),
        ]:
            self.assertEqual(self.api.call("PUT", path, body)[0], status, path)
        for key in (MSCCK | {"master_key": "a1" * 15}, json.dumps(MSCCK)):
            _, refusal = self.api.call("PUT", "bearers/city/mscck", key)
            self.assertIn("hex digits", refusal["message"])
            self.assertNotIn("a1a1", refusal["message"])

    def test_a_bad_setting_is_named(self):
        sip = '[participating.sip]\nlisten = "127.0.0.1:5060"\nproxy = "127.0.0.1:5070"\n'
        api = '[participating.api]\nlisten = "127.0.0.1:1"\ncertificate = "c"\nkey = "k"\n'
        for more, words in [
            ("tls = true", "participating.bmsc[0].tls: needs"),
            ('[participating.timers]\nt16 = "1ms"', "participating.timers.t16: must be"),
            (sip + 'identity = "mbms"', "participating.sip.identity: must be a SIP URI"),
            (sip + 'identity = "sip:a@b"\naudio.fmtp = "a\\r\\nb=c"', "sip.audio.fmtp"),
            (api + 'token_file = "mbms.toml"', "participating.api.token_file: must hold one word"),
        ]:
            done = self.make_bed(CONFIG + more).run("check", "--config", "mbms.toml")
            self.assertEqual(done.returncode, 1)
            self.assertIn(words, done.stderr)

    def test_every_described_operation_is_served(self):
        self.begin()
        self.assertEqual(self.api("GET", "openapi.json"), DESCRIPTION)
        for path, operations in DESCRIPTION["paths"].items():
            for method in ("get", "put", "post", "delete"):
                with self.api.open(method.upper(), path[4:].format(name="x")) as response:
                    self.assertEqual(response.status != 405, method in operations, (method, path))
                    self.assertFalse(response.status == 404 and b"route" in response.read())

    def test_tcp_needs_tls_and_the_token(self):
        files = 'token_file = "token"\ncertificate = "as.pem"\nkey = "as.key"'
        self.begin(f'[participating.api]\nlisten = "127.0.0.1:8443"\n{files}', certified=True)

        def status(token, scheme="https", path="status"):
            command = ["curl", "-qs", "--noproxy", "*", "-o", "/dev/null", "-w", "%{http_code}"]
            command += ["--cacert", "ca.pem", "--resolve", "as.example.org:8443:127.0.0.1"]
            command += ["-H", f"Authorization: Bearer {token}"] if token else []
            command.append(f"{scheme}://as.example.org:8443/v1/{path}")
            return subprocess.run(command, cwd=self.bed.folder, capture_output=True).stdout.decode()

        token = "0123456789abcdef"
        answers = [status(it) for it in (token, token[:-1], token + "0", "")]
        self.assertEqual(answers, ["200", "401", "401", "401"])
        self.assertEqual((status(token, "http"), status("", path="nothing")), ("000", "401"))
        (self.bed.folder / "token").write_text(token.upper())
        self.assertEqual([status(token), status(token.upper())], ["401", "200"])
        self.assertEqual(self.api.path.stat().st_mode & 0o777, 0o660)

    def test_a_restarted_data_plane_gets_its_flows(self):
        self.begin()
        self.bearer()
        self.talk(self.group("fire"))
        flows = self.bed.flows("participating")
        self.plane.kill()
        self.assertFalse(self.events.next("data_plane")["up"])
        self.bed.start("dataplane")
        until("the flows", lambda: self.bed.flows("participating") == flows)

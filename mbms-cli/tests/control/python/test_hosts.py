"""Several data planes under one control process, with SQLite."""

import http.client
import json
import signal
import ssl
from collections import Counter

from bed import DIAMETER, MBMS, PATIENCE, SERVER, STATIC, Case, until
from server import voice
from wire import START, area, qos

EAST, WEST = "127.0.1.1", "127.0.1.2"
TERMINATED, NO_RESOURCES = 1, 4


def hosts(role):
    return f"""
        [{role}.dataplanes]
        tls = {{ certificate = "bmsc.pem", key = "bmsc.key", ca = "ca.pem" }}
        down_after = "5s"
        host = [
            {{ name = "east", api = ["{EAST}:7443"], address = "{EAST}", source = "127.0.0.1" }},
            {{ name = "west", api = ["{WEST}:7443"], address = "{WEST}", source = "127.0.0.1" }},
        ]
    """


BMSC = DIAMETER + STATIC + SERVER + hosts("control")
GATEWAY = f"""
    {DIAMETER}{SERVER}
    [control.mb2u]
    address = "127.0.0.1"
    [control.sgmb]
    host = "gw.example.org"
    connect = "127.0.0.2:3868"
    source = "127.0.0.1"
    [gateway]
    diameter = {{ host = "gw.example.org", realm = "example.org", listen = ["127.0.0.2:3868"] }}
    bmsc = [{{ host = "bmsc.example.org", addresses = ["127.0.0.1"] }}]
    m1.groups = "232.1.0.0/16"
    output.interface = "lo"
    {hosts("gateway")}
"""


def address(bearer):
    return bearer["BMSC-Address"][1]


class Hosts(Case):
    def start_hosts(self, config=BMSC, east=100, west=100):
        self.bed = self.make_bed(config)
        self.certify()
        self.east, self.west = self.dataplane(EAST, east), self.dataplane(WEST, west)

    def certify(self):
        self.bed.certify("bmsc", "as", "plane", also=f",IP:{EAST},IP:{WEST}")

    def dataplane(self, host, max_flows=100):
        (self.bed.folder / f"{host}.toml").write_text(f"""
            [dataplane]
            max_flows = {max_flows}
            api.listen = "{host}:7443"
            api.tls = {{ certificate = "plane.pem", key = "plane.key", ca = "ca.pem" }}
            api.clients = ["bmsc.example.org"]
        """)
        command = [MBMS, "dataplane", "--config", f"{host}.toml", "--state-dir", host]
        return self.bed.daemon(host, command, "ready", cwd=self.bed.folder)

    def start_control(self):
        self.control = self.bed.start("control")
        self.control.wait_for("programmed the data plane", 2)
        return self.bed.server()

    def command(self, *arguments):
        return self.bed.run(*arguments, "--state-dir", self.bed.state)

    def test_bearers_go_where_there_is_most_room_until_there_is_none(self):
        self.start_hosts(east=5, west=2)
        server = self.start_control()
        bearers = [server.activate() for _ in range(7)]
        self.assertEqual([address(bearer) for bearer in bearers[:3]], [EAST] * 3)
        self.assertEqual(Counter(map(address, bearers)), {EAST: 5, WEST: 2})
        self.assertEqual(server.result(START, qos(), area(1)), NO_RESOURCES)
        for bearer in bearers:
            self.assertEqual(self.bed.media(bearer).carry(voice(5000, 1)), voice(5000, 1))
        self.assertEqual([bearer["counters"]["sent"] for bearer in self.bed.bearers()], [1] * 7)

        status = json.loads(self.command("status", "--json").stdout)["control"]["hosts"]
        shown = [(h["name"], h["bearers"], h["dataplanes"][0]["status"]["flows"]) for h in status]
        self.assertEqual(shown, [("east", 5, 5), ("west", 2, 2)])
        self.assertRegex(self.command("status").stdout, r"west +127.0.1.2 +2 .* sending .* 2/2")

    def test_a_host_that_refuses_is_passed_over(self):
        self.start_hosts(BMSC.replace(f'address = "{EAST}"', 'address = "192.0.2.99"'))
        server = self.start_control()
        self.assertEqual({address(server.activate()) for _ in range(3)}, {WEST})

    def test_a_drained_host_keeps_its_bearers_and_gets_no_more(self):
        self.start_hosts()
        media = self.bed.media(self.start_control().activate())
        self.assertEqual(
            self.command("drain", "east").stdout, "east takes no new bearers, and has 1\n"
        )
        self.assertIn("no host", self.command("drain", "north").stderr)
        self.control.kill()
        self.assertEqual(self.command("drain", "west").returncode, 1)
        server = self.start_control()
        self.assertEqual({address(server.activate()) for _ in range(3)}, {WEST})
        self.assertEqual(media.carry(voice(5000, 1)), voice(5000, 1))
        self.assertIn("sending, draining", self.command("status").stdout)
        self.assertEqual(self.command("drain", "east", "--undo").returncode, 0)
        self.assertEqual(address(server.activate()), EAST)

    def test_only_a_host_that_stays_down_loses_its_bearers(self):
        self.start_hosts()
        server = self.start_control()
        east, west = server.activate(), server.activate()
        self.west.kill()
        self.east.process.send_signal(signal.SIGSTOP)
        self.west = self.dataplane(WEST)
        self.assertEqual(address(server.activate()), WEST)
        self.assertEqual(server.event()[:2], (east["TMGI"], TERMINATED))
        self.assertEqual(self.bed.media(west).carry(voice(5000, 1)), voice(5000, 1))

        self.east.process.send_signal(signal.SIGCONT)
        self.bed.state = self.bed.folder / EAST
        until("the host that has returned to be emptied", lambda: not self.bed.flows())

    def test_a_gateway_places_sessions_and_terminates_those_of_a_lost_host(self):
        self.start_hosts(GATEWAY)
        self.bed.start("gateway").wait_for("programmed the data plane", 2)
        self.bed.start("dataplane")
        self.bed.start("control")
        server = self.bed.server()
        east, west = server.activate(), server.activate()
        sessions = self.bed.inventory()["gateway"]
        self.assertEqual([s["sgimb"].split(":")[0] for s in sessions], [EAST, WEST])
        self.east.kill()
        user_plane_failure = 4
        self.assertEqual(server.event(), (east["TMGI"], TERMINATED, [user_plane_failure]))
        until("the session to end", lambda: len(self.bed.inventory()["gateway"]) == 1)
        media = self.bed.m1_media(west, sessions[1]["m1"])
        self.assertEqual(media.carry(voice(5000, 1)), voice(5000, 1))

    def put_table(self, certificate, term):
        """The HTTP status with which the data plane answers."""
        context = ssl.create_default_context(cafile=self.bed.folder / "ca.pem")
        if certificate:
            files = (self.bed.folder / f"{certificate}.{kind}" for kind in ["pem", "key"])
            context.load_cert_chain(*files)
        api = http.client.HTTPSConnection(EAST, 7443, context=context, timeout=PATIENCE)
        self.addCleanup(api.close)
        api.request("PUT", "/v1/tables/bmsc", "{}", {"Mbms-Term": term})
        return api.getresponse().status

    def test_the_api_takes_only_named_clients_and_the_latest_term(self):
        self.start_hosts()
        health = ["health", "--timeout", "60s", "--state-dir", EAST]
        for stranger in [None, "as"]:
            with self.assertRaises(OSError):
                self.put_table(stranger, "1")
        self.assertIn("has given the data plane", self.bed.run(*health).stderr)
        self.assertEqual(
            [self.put_table("bmsc", term) for term in "776x8"], [200, 200, 412, 400, 200]
        )
        self.assertEqual(self.bed.run(*health).returncode, 0)

        self.east.kill()
        self.assertEqual(self.bed.run(*health).returncode, 1)
        self.dataplane(EAST)
        self.assertEqual(self.put_table("bmsc", "7"), 412)
        self.certify()
        self.assertEqual(self.put_table("bmsc", "8"), 200, "a renewed certificate is taken up")

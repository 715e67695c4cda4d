"""Durability, and restarts of either process."""

import contextlib
import random
import resource
import shutil
import sqlite3
import time
from pathlib import Path

from bed import DIAMETER, MB2U, OTHER, PLAIN, SERVER, STATIC, Case, until
from links import ignore
from server import udp, voice
from wire import START, area, avp, bearer_request, flow, qos, rohc, start_time


def start_request(server):
    return server.gar(bearer_request(START, qos(), area(1)))


def place(response):
    return response["TMGI"].hex(), f"127.0.0.1:{response['BMSC-Port']}"


class Restarts(Case):
    def test_kill_9_loses_no_acknowledged_bearer_and_no_packet(self):
        server = self.start()
        counter = server.request()["Restart-Counter"]
        bearer = server.activate(rohc(flow(5000)))
        media, chance = self.bed.media(bearer), random.Random(1)
        acknowledged, carried = {place(bearer)}, []

        def talk():
            for _ in range(10):
                carried.append(media.carry(voice(5000, len(carried))))

        for _ in range(5):
            requests = [start_request(server) for _ in range(40)]
            waits = [server.link.post(request) for request in requests]
            answers = [wait() for wait in waits[: chance.randrange(10)]]
            self.control.kill()
            with contextlib.suppress(ConnectionError):
                for wait in waits[len(answers) :]:
                    answers.append(wait())
            acknowledged |= {place(answer["MBMS-Bearer-Response"]) for answer in answers}
            talk()
            self.control = self.bed.start("control")
            self.assertLessEqual(acknowledged, {(b["tmgi"], b["mb2u"]) for b in self.bed.bearers()})
            server = self.bed.server()
            self.assertEqual(server.request()["Restart-Counter"], counter)
            for request in requests:
                request.header.is_retransmit = True
            waits = [server.link.post(request) for request in requests]
            acknowledged |= {place(wait()["MBMS-Bearer-Response"]) for wait in waits}
            talk()
        self.assertEqual({(b["tmgi"], b["mb2u"]) for b in self.bed.bearers()}, acknowledged)
        self.assertEqual((len(acknowledged), len(self.bed.flows())), (201, 201))
        self.assertEqual(self.bed.restore(carried), [voice(5000, n) for n in range(100)])

    def test_a_new_data_plane_is_programmed(self):
        bearer = self.start().activate()
        flows = self.bed.flows()
        self.plane.kill()
        self.bed.start("dataplane")
        self.assertEqual(until("the flows", self.bed.flows), flows)
        self.assertEqual(self.bed.media(bearer).carry(voice(5000, 1)), voice(5000, 1))

    def test_a_request_waits_for_the_data_plane_but_not_for_ever(self):
        bed = self.make_bed(PLAIN)
        bed.start("control")
        server = bed.server()
        self.assertEqual(server.result(START, qos(), area(1)), 1 << 12)
        self.assertEqual(bed.bearers(), [])
        wait = server.link.post(start_request(server))
        bed.start("dataplane")
        self.assertEqual(wait()["MBMS-Bearer-Response"]["MBMS-Bearer-Result"], 1)

    def test_a_start_time_waits_for_the_data_plane(self):
        server = self.start()
        bearer = server.activate(start_time(3600))
        self.plane.kill()
        self.control.kill()
        with contextlib.closing(sqlite3.connect(self.bed.state / "control.db")) as db, db:
            due = "json_set(value, '$.leg.starts_ms', 1)"
            db.execute(f"UPDATE records SET value = {due} WHERE key LIKE 'bearer/%'")
        self.bed.start("control")
        server = self.bed.server()
        server.request()
        self.assertEqual(self.bed.bearers()[0]["state"], "scheduled")
        self.bed.start("dataplane")
        self.assertEqual(server.event(), (bearer["TMGI"], 0b10, []))
        self.assertEqual(len(self.bed.flows()), 1)

    def test_lost_state_raises_the_counter_and_clears_the_data_plane(self):
        server = self.start()
        counter = server.request()["Restart-Counter"]
        server.activate()
        self.control.kill()
        for file in self.bed.state.glob("control.db*"):
            file.unlink()
        self.bed.start("control")
        self.assertGreater(self.bed.server().request()["Restart-Counter"], counter)
        until("the flow to go", lambda: not self.bed.flows())

    def test_a_notification_waits_for_its_server(self):
        server = self.start(PLAIN + '[control.tmgi]\nlifetime = "1s"\n')
        server.link.handler = ignore
        tmgi = server.allocate(1)["TMGI"]
        first = server.notification()
        server.link.close()
        link = self.bed.server().link
        link.handler = ignore
        again = link.next_request()
        self.assertEqual(
            (again.header.is_retransmit, again.header.end_to_end_identifier),
            (True, first.header.end_to_end_identifier),
        )
        self.control.kill()
        self.bed.start("control")
        self.assertEqual(self.bed.server().notification()["TMGI-Expiry"]["TMGI"], tmgi)

    def test_only_a_setting_ends_bearers_on_path_failure(self):
        heartbeat = '[control.heartbeat]\ninterval = "200ms"\nmisses = 2\n'
        keeper = self.start(PLAIN + OTHER + "release_on_path_failure = true\n" + heartbeat)
        loser = self.bed.server("other")
        kept, lost = keeper.activate(), loser.activate()
        keeper.link.close()
        loser.link.close()
        self.control.wait_for("the path has failed", times=2)
        until("the release", lambda: len(self.bed.flows()) == 1)
        self.assertEqual(self.bed.server("other").event(), (lost["TMGI"], 1, []))
        self.assertEqual(self.bed.server().stop(kept), 1)


class Storage(Case):
    def test_a_full_disk_gives_errors_and_changes_nothing(self):
        server = self.start()
        bearer = server.activate()
        media, before = self.bed.media(bearer), self.bed.flows()
        # The state can grow no further, while the log, which is smaller, can.
        limit = (self.bed.state / "control.db-wal").stat().st_size
        resource.prlimit(
            self.control.process.pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY)
        )
        self.assertEqual(server.result(START, qos(), area(1)), 1 << 12)
        self.assertEqual(server.update(bearer, rohc(flow(5000)))["MBMS-Bearer-Result"], 1 << 12)
        self.assertEqual(server.stop(bearer), 1 << 12)
        self.assertEqual(server.allocate(1)["TMGI-Allocation-Result"], 1 << 5)
        self.assertEqual(server.deallocate(bearer["TMGI"]), {bearer["TMGI"]: 1 << 3})
        self.assertEqual((self.bed.flows(), len(self.bed.bearers())), (before, 1))
        self.assertEqual(media.carry(voice(5000, 1)), voice(5000, 1))
        resource.prlimit(
            self.control.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2
        )
        self.assertEqual(server.stop(bearer), 1)

    def test_a_port_rests_even_across_a_restart_and_a_taken_one_is_skipped(self):
        self.enterContext(udp("127.0.0.1", 7000))
        server = self.start(
            DIAMETER + MB2U + 'ports = "7000-7001"\nport_rest = "2s"\n' + STATIC + SERVER
        )
        bearer = server.activate()
        self.assertEqual(bearer["BMSC-Port"], 7001)
        freed = time.monotonic()
        server.stop(bearer)
        self.control.kill()
        self.bed.start("control")
        server, tmgi = self.bed.server(), avp("TMGI", bearer["TMGI"])
        until("the port", lambda: server.result(START, tmgi, qos(), area(1)) == 1)
        self.assertGreaterEqual(time.monotonic() - freed, 2)

    def test_a_full_data_plane_refuses_only_what_does_not_fit(self):
        server = self.start(PLAIN.replace("[dataplane]", "[dataplane]\nmax_flows = 2"))
        answer = server.request(*[bearer_request(START, qos(), area(1))] * 3)
        self.assertEqual(
            [r["MBMS-Bearer-Result"] for r in answer.all("MBMS-Bearer-Response")], [1, 1, 1 << 2]
        )
        self.assertEqual((len(self.bed.flows()), len(server.deallocate())), (2, 2))

    def test_a_second_writer_is_refused_and_a_reader_is_not(self):
        self.start().activate()
        second = self.bed.run("control", "--config", self.bed.config, "--state-dir", self.bed.state)
        self.assertEqual(second.returncode, 1)
        self.assertIn("another process is using", second.stderr)
        self.assertEqual(len(self.bed.bearers()), 1)

    def make_database(self, bed, more=""):
        shutil.rmtree(bed.state, ignore_errors=True)
        bed.state.mkdir()
        for role in "control", "gateway":
            with contextlib.closing(sqlite3.connect(bed.state / f"{role}.db")) as database:
                database.executescript(
                    (Path(__file__).parents[1] / f"{role}-v1.sql").read_text() + more
                )

    def test_a_newer_or_damaged_database_is_refused(self):
        bed = self.make_bed(PLAIN)
        for change, words in [
            ("PRAGMA user_version = 99;", "schema version 99"),
            ("PRAGMA application_id = 1;", "no database of mbms"),
            ("UPDATE records SET value = '{' WHERE key = 'node/counters';", "node/counters"),
        ]:
            self.make_database(bed, change)
            done = bed.run("control", "--config", bed.config, "--state-dir", bed.state)
            self.assertEqual(done.returncode, 1)
            self.assertIn(words, done.stderr)

    def test_version_1_of_the_state_is_read(self):
        self.bed = self.make_bed(PLAIN)
        self.make_database(self.bed)
        inventory = self.bed.inventory()
        self.assertEqual([b["state"] for b in inventory["bearers"]], ["active"] * 3 + ["scheduled"])
        self.assertEqual(inventory["bearers"][1]["m1"]["teid"], 10001)
        self.assertEqual(inventory["gateway"][0]["m1"]["destination"], "232.1.156.64:2152")
        self.bed.start("dataplane")
        self.bed.start("control")
        server = self.bed.server()
        self.assertEqual(server.event(), (bytes.fromhex("00000900f110"), 1, [0]))
        self.assertEqual(server.request()["Restart-Counter"], 1790000000)
        self.assertEqual(server.activate()["BMSC-Port"], 10005)
        first = self.bed.flows()["00000100f110-1"]
        self.assertEqual(
            (first["input"]["address"], first["rohc"]["max_cid"]), ("127.0.0.1:10000", 15)
        )

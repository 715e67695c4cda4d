"""SIGHUP."""

import signal

from bed import DIAMETER, MB2U, OTHER, PLAIN, SERVER, STATIC, TLS, Case, until
from server import udp, voice

SECURE = DIAMETER + 'listen_tls = ["127.0.0.1:5868"]\n' + TLS + MB2U + STATIC + SERVER
DONE, KEPT = "reloaded the configuration", "keeping the old configuration"


class Reload(Case):
    def reload(self, config, verdict=DONE):
        before = self.control.log.read_text().count(verdict)
        self.bed.config.write_text(config)
        self.control.process.send_signal(signal.SIGHUP)
        self.control.wait_for(verdict, before + 1)

    def test_peers_and_quotas_change_and_the_rest_is_undisturbed(self):
        server = self.start(PLAIN + "max_tmgis = 1\n")
        media = self.bed.media(server.activate())
        self.assertEqual(server.allocate(1)["TMGI-Allocation-Result"], 16)
        self.assertEqual(self.bed.link("other").greet()["Result-Code"], 3010)

        self.reload(PLAIN + "max_tmgis = 2\n" + OTHER)
        self.assertEqual(server.allocate(1)["TMGI-Allocation-Result"], 1)
        other = self.bed.server("other")
        other.activate()
        self.assertEqual(len(self.bed.flows()), 2)

        self.reload(PLAIN)
        other.link.next_request(lambda request: request.header.command_code == 282)
        self.assertEqual(self.bed.link("other").greet()["Result-Code"], 3010)
        until("the other server's bearer to fall silent", lambda: len(self.bed.flows()) == 1)
        self.assertEqual(media.carry(voice(5000, 1)), voice(5000, 1))

    def test_bearers_follow_a_new_gateway(self):
        bearer = self.start().activate()
        self.reload(PLAIN.replace("127.0.0.2", "127.0.0.3"))
        until("the move", lambda: self.bed.bearers()[0]["sgimb"].startswith("127.0.0.3"))
        media = self.bed.media(bearer, udp("127.0.0.3", bearer["BMSC-Port"]))
        self.assertEqual(media.carry(voice(5000, 1)), voice(5000, 1))

    def test_a_bad_file_keeps_all_of_the_old_settings(self):
        server = self.start()
        closed = PLAIN + "max_tmgis = 0\n"
        for config, words in [
            (closed + "max_tmgi = 1\n", "did you mean"),
            (closed.replace("3868", "3869"), "control.diameter.listen changes"),
            (closed.replace(MB2U, TLS + MB2U), "diameter.tls.certificate"),
            ("", "has no [control] section"),
        ]:
            self.reload(config, KEPT)
            self.assertIn(words, self.control.log.read_text().splitlines()[-1])
            server.activate()

    def test_the_log_level_changes(self):
        self.start()
        self.assertNotIn("DEBUG", self.control.log.read_text())
        self.reload(PLAIN + '[log]\nlevel = "debug"\n')
        self.bed.server()
        self.control.wait_for("DEBUG")

    def test_new_connections_get_the_new_certificates(self):
        self.bed = self.make_bed(SECURE)
        self.bed.certify("bmsc", "as")
        self.control = self.bed.start("control")
        secure = {"address": ("127.0.0.1", 5868), "tls": ("as", "bmsc")}
        earlier = self.bed.server(**secure)
        self.bed.certify("bmsc", "as")
        with self.assertRaises(OSError):
            self.bed.server(**secure)
        self.reload(SECURE)
        self.assertTrue(self.bed.server(**secure).reaches_bmsc())
        self.assertTrue(earlier.reaches_bmsc())

    def test_a_gateway_learns_of_a_bmsc(self):
        sgmb = '[control.sgmb]\nhost = "gw.example.org"\nconnect = "127.0.0.2:3869"\n'
        gateway = """
            [gateway]
            diameter.host = "gw.example.org"
            diameter.realm = "example.org"
            diameter.listen = ["127.0.0.2:3868"]
            bmsc = [{ host = "old.example.org", addresses = ["127.0.0.1"] }]
            sgimb.address = "127.0.0.2"
            m1 = { groups = "232.1.0.0/16", source = "127.0.0.1" }
            output.interface = "lo"
        """
        config = DIAMETER + MB2U + SERVER + sgmb + gateway
        server = self.start(config)
        bmsc, self.control = self.control, self.bed.start("gateway")
        config = config.replace("old.", "bmsc.").replace("3869", "3868")
        self.reload(config)
        self.control = bmsc
        self.reload(config)
        bmsc.wait_for("connected to the gateway")
        server.activate()

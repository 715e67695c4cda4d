"""`mbms store` on SQLite."""

import json
import subprocess

from bed import MBMS, PATIENCE, Case
from server import voice


class Backup(Case):
    def store(self, action, state, text=b"", *more):
        command = [MBMS, "store", action, "--config", self.bed.config, "--state-dir", state, *more]
        return subprocess.run(command, input=text, capture_output=True, timeout=PATIENCE)

    def test_a_backup_taken_while_running_restores_everything(self):
        server = self.start()
        bearer, counter = server.activate(), server.request()["Restart-Counter"]
        backup = self.store("export", self.bed.state).stdout
        self.assertIn(b"is using", self.store("import", self.bed.state, backup).stderr)
        self.control.kill()
        self.plane.kill()

        self.bed.state = self.bed.folder / "elsewhere"
        utf16 = backup.decode().encode("utf-16")
        self.assertEqual(self.store("import", self.bed.state, utf16).returncode, 0)
        self.assertEqual(self.store("export", self.bed.state).stdout, backup)
        self.bed.start("dataplane")
        self.bed.start("control").wait_for("programmed")
        self.assertEqual(self.bed.server().request()["Restart-Counter"], counter)
        self.assertEqual(self.bed.media(bearer).carry(voice(5000, 1)), voice(5000, 1))

    def test_a_bad_backup_changes_nothing_and_live_state_needs_replace(self):
        server, state = self.start(), self.bed.state
        server.activate()
        first = self.store("export", state).stdout
        server.activate()
        second = self.store("export", state).stdout
        self.control.terminate()

        def edited(edit):
            backup = json.loads(first)
            edit(backup, backup["state"]["control"])
            return json.dumps(backup).encode()

        tmgi = "tmgi/00000100f110"
        for text, words in [
            (b"", b"no backup"),
            (first[: len(first) // 2], b"no backup"),
            (edited(lambda whole, _: whole.update(format=2)), b"format 2"),
            (edited(lambda whole, _: whole.update(state={})), b"holds no state"),
            (edited(lambda whole, all: whole.update(state={"gateway": all})), b"lacks"),
            (edited(lambda _, all: all.pop(tmgi)), b"does not hold its TMGI"),
            (edited(lambda _, all: all.pop("node/counters")), b"is missing"),
            (edited(lambda _, all: all.update({"tmgi/1": all[tmgi]})), b"belongs under"),
            (edited(lambda _, all: all.update({tmgi: 7})), b"damaged"),
        ]:
            done = self.store("import", state, text, "--replace")
            self.assertEqual(done.returncode, 1)
            self.assertIn(words, done.stderr)
        self.assertIn(b"--replace", self.store("import", state, first).stderr)
        self.assertEqual(self.store("export", state).stdout, second)

        self.assertEqual(self.store("import", state, first, "--replace").returncode, 0)
        self.assertEqual(self.store("export", state).stdout, first)
        self.assertIn(b"holds no state", self.store("export", state / "none").stderr)

"""A Postgres and a server of the soak's own, and the faults that are done to them."""

import asyncio
import json
import os
import resource
import signal
import socket
import subprocess
import time
from pathlib import Path
from urllib.parse import urlsplit

PEOPLE = Path(__file__).parents[2] / "benches/people.sql"


class Rig:
    def __init__(self, binary, folder, seeds=(), flags=()):
        self.binary, self.folder, self.flags = binary, Path(folder), flags
        demo = subprocess.Popen(
            [binary, "demo", "--data-dir", folder, "--listen", "127.0.0.1:0"], stdout=subprocess.DEVNULL
        )
        try:
            while not (self.folder / "demo.json").exists():
                assert demo.poll() is None, "the demo did not start"
                time.sleep(0.1)
            self.demo = json.loads((self.folder / "demo.json").read_text())
            self.urls = self.demo["database"]
            self.data = next(self.folder.glob("*/data"))
            self.programs = Path((self.data / "postmaster.opts").read_text().split(' "')[0]).parent
            self.sql("".join(seed.read_text() for seed in seeds) + "; analyze")
        finally:
            demo.terminate()
            demo.wait()
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.start_postgres()
        self.start_server()

    def sql(self, text, check=True):
        command = [self.programs / "psql", "-XAtq", "-v", "ON_ERROR_STOP=1", self.urls["superuserUrl"]]
        return subprocess.run(command, input=text, text=True, capture_output=True, check=check).stdout.splitlines()

    def start_postgres(self):
        port = str(urlsplit(self.urls["apiUrl"]).port)
        command = [self.programs / "postgres", "-D", self.data, "-p", port, "-h", "127.0.0.1", "-k", ""]
        self.folder.chmod(0o711)
        owner = self.data.stat().st_uid if os.getuid() == 0 else None
        self.postgres = subprocess.Popen(command, user=owner, cwd="/", stderr=subprocess.DEVNULL)
        while not self.sql("select 1", check=False):
            assert self.postgres.poll() is None, "Postgres did not start"
            time.sleep(0.1)

    def start_server(self):
        logins = {"ROWFENCE_API_URL": self.urls["apiUrl"], "ROWFENCE_AUTH_URL": self.urls["authUrl"]}
        command = [self.binary, "serve", f"--listen=127.0.0.1:{self.port}", *self.flags]
        # Linux may share the cores by session first. In the clients' session it would have one share with them.
        variables = logins | {"ROWFENCE_LOG": "error"}
        self.server = subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, start_new_session=True)
        assert self.server.stdout.readline(), "the server did not start"

    def memory_mb(self):
        return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(self.server.pid)])) * 1024 / 1e6

    def peak_mb(self):
        """The most that the server has held. Only Linux says."""
        return int(Path(f"/proc/{self.server.pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6

    def cap_memory(self, megabytes):
        resource.prlimit(self.server.pid, resource.RLIMIT_DATA, (megabytes << 20, megabytes << 20))

    def kill_server(self):
        self.server.kill()
        self.server.wait()
        self.start_server()

    def kill_backends(self):
        self.sql("select pg_terminate_backend(pid) from pg_stat_activity where application_name = 'rowfence'")

    def crash_postgres(self):
        self.postgres.send_signal(signal.SIGQUIT)
        self.postgres.wait()
        self.start_postgres()

    def exhaust_pool(self):
        self.sql("begin; lock table freight.orders; select pg_sleep(6); commit")

    async def inflict(self, fault):
        await asyncio.to_thread(getattr(self, fault))

    def stop(self):
        for process in [self.server, self.postgres]:
            process.send_signal(signal.SIGINT)
            process.wait()

"""One database at one scale, and the servers that run over it. All of it is on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
BINARY = HERE.parent / "target/release/rowfence"
POSTRUST = HERE.parent / "target/postrust/bin/postrust"
SECRET = "a secret that only this benchmark uses"
POSTGRES = {
    "shared_buffers": "4GB",
    "max_wal_size": "16GB",
    "random_page_cost": "1.1",
    "work_mem": "32MB",
    "max_connections": "200",
}
# The table's guard asks Rowfence who is calling, which is work that the rivals would not have. Each start restores it.
SPARE_THE_RIVALS = """create or replace trigger guard_edit before update or delete on freight.orders for each row
  when (current_user not in ('rowfence_owner', 'peer_customer', 'postrust_customer')
        and row_security_active('freight.orders'::regclass))
  execute function freight.guard_order_edit()"""
# Rowfence with something added to its URL. A session's own timeout makes it set each caller in a statement of its own.
VARIANTS = {"no domain": "?options=-cstatement_timeout%3D60s", "unprepared": "?pgbouncer=true"}
# For what the change log costs. benches/changes.py makes its triggers heed this.
OPTIONS = VARIANTS | {"unlogged": "?options=-cbench.skips%3Don"}
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return int(listener.getsockname()[1])


def progress(label: str, done: int, total: int) -> None:
    filled = 30 * done // total
    end = "\n" if done == total else ""
    print(f"\r{label:24} [{'#' * filled:30}] {done:,} of {total:,}", end=end, file=sys.stderr, flush=True)


def memory_mb(process: subprocess.Popen[bytes]) -> float:
    """Its peak resident size."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


class Stand:
    """Loaded data stays in `folder`, so a second run at the same scale starts at once."""

    def __init__(self, stack: ExitStack, folder: Path, scale: float) -> None:
        self.stack, self.folder, self.scale = stack, folder, scale
        self.demo: dict[str, Any] = {}
        if not (folder / "loaded").exists():
            subprocess.run(["rm", "-rf", folder], check=True)
            with ExitStack() as first:
                self.start_postgres(first)
                for name, value in POSTGRES.items():
                    self.sql(f"alter system set {name} = '{value}'")
            self.start_postgres(stack)
            self.load()
            (folder / "loaded").touch()
        else:
            self.start_postgres(stack)
        self.sql(SPARE_THE_RIVALS)

    def start_postgres(self, stack: ExitStack) -> None:
        manifest = self.folder / "demo.json"
        manifest.unlink(missing_ok=True)
        demo = spawn(stack, [BINARY, "demo", "--data-dir", self.folder, "--listen", "127.0.0.1:0"])
        while not manifest.exists():
            if demo.poll() is not None:
                sys.exit(f"The demo did not start. If the schema has changed, remove {self.folder}.")
            time.sleep(0.1)
        self.demo = json.loads(manifest.read_text())

    def url(self, login: str) -> str:
        return f"postgres://{login}:bench@" + str(self.demo["database"]["superuserUrl"]).split("@")[1]

    def sql(self, text: str) -> str:
        command = ["psql", "-XAtq", "-v", "ON_ERROR_STOP=1", self.demo["database"]["superuserUrl"]]
        return subprocess.run(command, input=text, text=True, stdout=subprocess.PIPE, check=True).stdout.strip()

    def drop_search_index(self) -> None:
        self.sql(
            "set role rowfence_owner; call fence.forget_declarations('{(by hand)}'); call fence.drop_search_indexes()"
        )
        policies = "select polname from pg_policy where polrelid = 'freight.orders'::regclass and polname ~ '^search_'"
        for policy in self.sql(policies).split():
            self.sql(f"drop policy {policy} on freight.orders")

    def load(self) -> None:
        self.sql((HERE / "people.sql").read_text())
        orders, loans = int(1_000_000 * self.scale), int(500_000 * self.scale)
        tables = [("orders", orders, ""), ("loans", loans, f", {loans}")]
        # The work of large tenants runs at one scale.
        for label, total, rest in tables + ([("entries", 1_000_000, "")] if self.scale == 1 else []):
            for done in range(0, total, 100_000):
                last = min(total, done + 100_000)
                call = f"call bench.add_{label}({done + 1}, {last}{rest})"
                self.sql(f"set session_replication_role = replica; set jit = off; {call}")
                progress(f"Loading {label}", last, total)
        self.sql("set session_replication_role = replica; call bench.add_holders()")
        self.sql("vacuum (freeze, analyze); checkpoint")

    def serve(self, contender: str, stack: ExitStack | None = None) -> tuple[str, subprocess.Popen[bytes]]:
        """Starts a server, and gives its address."""
        port, database = free_port(), self.demo["database"]
        commands: dict[str, list[Any]] = {
            "rowfence": [BINARY, "serve", f"--listen=127.0.0.1:{port}"],
            "baseline": [BINARY.parent / "examples/baseline", self.url("baseline"), str(port)],
            "peer": ["node", HERE / "peer/server.js", self.url("peer"), str(port), SECRET],
            "postrust": [POSTRUST],
        }
        commands["staff peer"] = commands["peer"] + ["peer_staff", "peer_staff"]
        variables = {
            "ROWFENCE_API_URL": database["apiUrl"] + OPTIONS.get(contender, ""),
            "ROWFENCE_AUTH_URL": database["authUrl"],
            "PGRST_DB_URI": self.url("postrust"),
            "PGRST_DB_SCHEMAS": "peer",
            "PGRST_DB_POOL": "16",
            "PGRST_JWT_SECRET": SECRET,
            "PGRST_SERVER_HOST": "127.0.0.1",
            "PGRST_SERVER_PORT": str(port),
        }
        process = spawn(stack or self.stack, commands["rowfence" if contender in OPTIONS else contender], variables)
        while process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    return f"http://127.0.0.1:{port}", process
            time.sleep(0.1)
        sys.exit(f"{contender} did not start")


def spawn(stack: ExitStack, command: list[Any], variables: dict[str, str] | None = None) -> subprocess.Popen[bytes]:
    """No contender logs its requests."""
    quiet = {"ROWFENCE_LOG": "error", "RUST_LOG": "error", "NODE_ENV": "production", "GRAPHILE_ENV": "production"}
    process = subprocess.Popen(command, env=os.environ | quiet | (variables or {}), stdout=subprocess.DEVNULL)
    stack.callback(process.wait)
    stack.callback(process.terminate)
    return process

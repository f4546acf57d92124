"""one stranger's orgs do all that they can, while a quiet tenant works"""

import contextlib
import itertools
import multiprocessing
import os
import statistics
import subprocess
import time
from collections import defaultdict
from pathlib import Path

from client import Client, mailed_token
from rig import Rig
from stranger import PASSWORD, Stranger

MAX_RATIO, MAX_MB = 5, 300
LOAN = (Path(__file__).parents[1] / "fixtures/lending/loan.xml").read_bytes()


class Quiet:
    """The demo's acme. Each round has a person and an address of its own, since resets are throttled by both."""

    def __init__(self, rig, mail):
        self.rig, self.mail, self.rounds, self.failures = rig, mail, itertools.count(), []
        self.admin = Client(rig.port, "192.0.2.1", rig.demo["accounts"]["admin"]["token"])
        rig.sql("select core.create_user(n || '@acme.example', null, null) from generate_series(0, 9999) n")

    def round(self, seconds):
        def ask(kind, client, method, path, body=None):
            time.sleep(0.01)
            started = time.perf_counter()
            reply = client.send(method, path, body)
            seconds[kind].append(time.perf_counter() - started)
            if not 200 <= reply.status < 300:
                self.failures.append(f"the quiet tenant's {kind} got {reply}")

        n = next(self.rounds)
        person, email = self.admin.but(token=None, address=f"10.0.{n // 256}.{n % 256}"), f"{n}@acme.example"
        ask("reset", person, "POST", "/auth/forgot-password", {"email": email})
        for _ in range(4):
            for _ in range(5):
                ask("read", self.admin, "GET", "/freight/orders")
            ask("write", self.admin, "POST", "/freight/customers", {"name": f"Customer {time.time_ns()}"})
        ask("upload", self.admin, "POST", "/freight/documents?fileName=a.pdf", bytes(200_000))
        ask("import", self.admin, "POST", "/lending/loans/import", LOAN)
        token = mailed_token(self.mail, email, "Reset")
        ask("reset", person, "POST", "/auth/reset-password", {"token": token, "password": PASSWORD})
        ask("sign-in", person, "POST", "/auth/sign-in", {"email": email, "password": PASSWORD})

    def work(self, rounds):
        seconds = defaultdict(list)
        for _ in range(rounds):
            self.round(seconds)
        return seconds | {"all": [taken for kind in seconds.values() for taken in kind]}


def percentile(seconds, rank):
    return 1000 * statistics.quantiles(seconds, n=100, method="inclusive")[rank - 1]


def compare(alone, beside):
    print(
        f"\n{'In ms':10} {'Requests':>9} {'p50 alone':>10} {'beside':>8} {'p99 alone':>10} {'beside':>8} {'Ratio':>6}"
    )
    for kind in alone:
        p50, p99 = ([percentile(seconds[kind], rank) for seconds in (alone, beside)] for rank in (50, 99))
        figures = f"{p50[0]:10.1f} {p50[1]:8.1f} {p99[0]:10.1f} {p99[1]:8.1f} {p99[1] / p99[0]:6.1f}"
        print(f"{kind:10} {len(beside[kind]):9} {figures}")
    ratio = percentile(beside["all"], 99) / percentile(alone["all"], 99)
    return [f"the quiet tenant's p99 is {ratio:.1f} times its own"] if ratio > MAX_RATIO else []


def misbehave(stranger, *signals):
    # A stranger's own machine would do this work. Linux may share the cores by session first, so that is lowered too.
    os.setsid()
    os.nice(10)
    with contextlib.suppress(OSError):
        Path("/proc/self/autogroup").write_text("10")
    stranger.run(*signals)


def run(options, folder):
    mail, processes = Path(folder) / "soak-mail", multiprocessing.get_context("fork")
    rig = Rig(options.binary, folder, flags=["--trusted-proxies=127.0.0.1", f"--mail-dir={mail}"])
    stop, results = processes.Event(), processes.Queue()
    try:
        stranger, quiet = Stranger(rig, Client(rig.port, "198.51.100.1"), mail, options), Quiet(rig, mail)
        rounds = 10 if options.quick else 50
        quiet.work(2)
        alone = None if options.quick else quiet.work(rounds)

        processes.Process(target=misbehave, args=(stranger, stop, results), daemon=True).start()
        beside = quiet.work(rounds)
        migrate = subprocess.run(
            [options.binary, "migrate", "--migrate-url", rig.urls["migrateUrl"]], capture_output=True
        )
        stop.set()
        (statuses, unmet), peak = results.get(timeout=300), rig.peak_mb()
    finally:
        stop.set()
        rig.kill_server()
        rig.stop()

    for name, counts in statuses.items():
        print(f"{name:28} {dict(counts)}")
    faults = quiet.failures + (compare(alone, beside) if alone else [])
    print(f"\nThe quiet tenant had {len(quiet.failures)} failures in {len(beside['all'])} requests.")
    print(f"The server's peak was {peak:.0f} MB.")
    faults += [f"{name} never got the answer that it should" for name in unmet]
    faults += [f"{name} got a 500" for name, counts in statuses.items() if 500 in counts]
    faults += [f"migrate said {migrate.stderr}"] if migrate.returncode else []
    return faults + ([f"the server took {peak:.0f} MB"] if peak >= MAX_MB else [])

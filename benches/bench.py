"""Measures Rowfence beside a hand-written baseline and PostGraphile. `scripts/bench` builds them and runs this."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
import urllib.request
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import report
from stand import BINARY, DIRECT, HERE, Stand, memory_mb, progress
from work import CONNECTIONS, ORDERS, SHARED, Customer, Request, customers, requests, rows_of, send, wrk

CONTENDERS = ["rowfence", "baseline", "peer"]
BOOKS = {"200": "bench-2001", "20,000": "bench-2002", "all": "bench-2003"}
AGGREGATE = "select status, count(*), sum(price) from freight.orders {} group by status order by 1;"


class Bench:
    def __init__(self, stand: Stand, seconds: int, rounds: int) -> None:
        self.stand, self.seconds, self.rounds = stand, seconds, rounds
        self.people = customers(stand)
        self.servers = {name: stand.serve(name) for name in CONTENDERS}
        self.own = self.servers["rowfence"][0]
        self.samples: dict[str, list[float]] = defaultdict(list)

    def interleave(self, label: str, trials: dict[str, Callable[[], float]]) -> None:
        for turn, (name, trial) in enumerate(list(trials.items()) * self.rounds, 1):
            self.samples[name].append(trial())
            progress(label, turn, len(trials) * self.rounds)

    def rate_of(self, address: str, work: list[Request]) -> Callable[[], float]:
        for request in work[:1]:
            send(address, request)
        return lambda: wrk(address, work, self.seconds)["rate"]

    def check_agreement(self, work: str) -> None:
        for who in self.people[:20]:
            asked = {name: requests(name, work, [who]) for name in CONTENDERS}
            rows = [rows_of(send(self.servers[name][0], sent[0]), work) for name, sent in asked.items() if sent]
            if any(other != rows[0] for other in rows):
                sys.exit(f"The contenders give different rows for {work}: {rows}")

    def compare(self, label: str, works: list[str]) -> None:
        trials = {}
        for work in works:
            self.check_agreement(work)
            for name in CONTENDERS:
                if sent := requests(name, work, self.people):
                    wrk(self.servers[name][0], sent, self.seconds + 1)
                    trials[f"rate: {work}: {name}"] = self.rate_of(self.servers[name][0], sent)
        self.interleave(label, trials)

    def latency(self, works: list[str]) -> None:
        """Both get half of what the peer can take."""

        def p99(name: str, work: str) -> Callable[[], float]:
            rate = statistics.median(self.samples[f"rate: {work}: peer"]) / 2
            return lambda: wrk(self.servers[name][0], requests(name, work, self.people), self.seconds, rate)["p99"]

        self.interleave(
            "Latency", {f"p99: {work}: {name}": p99(name, work) for work in works for name in ["rowfence", "peer"]}
        )

    def own_work(self) -> None:
        """What only Rowfence serves. These go one at a time, so a rate is the inverse of a time."""
        work = {f"loans: {held}": Request("GET", "/api/v1/lending/loans", token) for held, token in BOOKS.items()}
        work |= {
            f"pipeline: {held}": Request("GET", "/api/v1/lending/pipeline", token) for held, token in BOOKS.items()
        }
        work["guarded page"] = Request("GET", "/api/v1/sites/acme", self.stand.demo["accounts"]["technician"]["token"])
        work["largest customer: page"] = Request("GET", ORDERS, "bench-1")
        work["largest customer: search"] = Request("GET", ORDERS + "?q=almonds", "bench-1")
        work["largest customer: search with no match"] = Request("GET", ORDERS + "?q=unobtainium", "bench-1")
        self.interleave("Loans and pages", {f"ms: {name}": timer(self.own, request) for name, request in work.items()})

    def analyst(self) -> None:
        database = self.stand.demo["database"]
        self.stand.sql("delete from core.reporting_logins where name = 'Reporting'")
        create = [
            str(BINARY),
            "reporting-logins",
            "create",
            "bench-2001@bench.example",
            "--json",
            "--migrate-url",
            database["migrateUrl"],
        ]
        login = json.loads(subprocess.run(create, capture_output=True, check=True).stdout)["url"]
        org = self.stand.sql("select bench.id('org', 1)")
        queries = {
            "fenced": (login, AGGREGATE.format("")),
            "plain": (self.stand.url("baseline"), AGGREGATE.format(f"where org_id = '{org}'")),
        }

        def run(url: str, query: str) -> list[str]:
            script = "\\timing on\n" + query * 6
            return subprocess.run(
                ["psql", "-XAtq", url], input=script, text=True, capture_output=True, check=True
            ).stdout.splitlines()

        def trial(url: str, query: str) -> Callable[[], float]:
            return lambda: statistics.median(
                float(line.split()[1]) for line in run(url, query) if line.startswith("Time")
            )

        if len({tuple(line for line in run(*asked) if "|" in line) for asked in queries.values()}) != 1:
            sys.exit("The analyst's aggregate differs from the plain one")
        self.interleave("Analyst", {f"ms: aggregate: {name}": trial(*asked) for name, asked in queries.items()})

    def sign_in_flood(self) -> None:
        accounts = self.stand.demo["accounts"].values()
        bodies = [json.dumps({"email": account["email"], "password": account["password"]}) for account in accounts]
        sign_ins = [Request("POST", "/api/v1/auth/sign-in", "", body) for body in bodies]
        reads = requests("rowfence", "one", self.people)

        def p99(is_flooded: bool) -> float:
            with ThreadPoolExecutor() as threads:
                flood = threads.submit(wrk, self.own, sign_ins, self.seconds) if is_flooded else None
                result = wrk(self.own, reads, self.seconds, rate=1000)["p99"]
                if flood:
                    flood.result()
            time.sleep(1)
            self.stand.sql("delete from core.throttles")
            return result

        self.interleave("Sign-in flood", {"p99: quiet": lambda: p99(False), "p99: flooded": lambda: p99(True)})
        self.samples["MB: with sign-ins"].append(memory_mb(self.servers["rowfence"][1]))

    def export(self, stand: Stand) -> None:
        address, server = stand.serve("rowfence")
        headers = {"Authorization": "Bearer bench-2001", "Accept": "text/csv"}
        with DIRECT.open(urllib.request.Request(address + "/api/v1/freight/orders", headers=headers)) as answer:
            self.samples["rows exported"].append(
                sum(piece.count(b"\n") for piece in iter(lambda: answer.read(1 << 20), b"")) - 1
            )
        self.samples["MB: export"].append(memory_mb(server))

    def report_sync(self, sizes: list[int]) -> None:
        demo = self.stand.demo
        path = f"/api/v1/lending/reports/active-pipeline?force=true&member={demo['accounts']['admin']['memberId']}"
        for size in sizes:
            address, server = self.stand.serve("rowfence")
            prefix = time.time_ns()
            lines = (
                f'{prefix}-{n},R{n},Borrower {n},"${200_000 + n:,}.00",4.25%,Processing,2030-01-31\n'
                for n in range(size)
            )
            file = "Loan Number,Reference Number,Borrower,Amount,Rate,Status,Closing Date\n" + "".join(lines)
            started = time.perf_counter()
            if send(address, Request("PUT", path, demo["syncKey"], file))["added"] != size:
                sys.exit("The sync did not add every row")
            self.samples[f"s: sync of {size:,}"].append(time.perf_counter() - started)
            self.samples[f"MB: sync of {size:,}"].append(memory_mb(server))

    def growth(self, larger: Stand) -> None:
        trials = {}
        pairs: list[tuple[str, str, list[Customer]]] = [
            ("base", self.own, self.people),
            ("larger", larger.serve("rowfence")[0], customers(larger)),
        ]
        for name, address, people in pairs:
            wrk(address, requests("rowfence", "page", people), 3)
            trials[f"rate: growth: orders: {name}"] = self.rate_of(address, requests("rowfence", "page", people))
            pages = [Request("GET", "/api/v1/lending/loans", token) for token in BOOKS.values()]
            trials[f"rate: growth: loans: {name}"] = self.rate_of(address, pages)
            pipeline = Request("GET", "/api/v1/lending/pipeline", BOOKS["20,000"])
            # A backend's first touch of each shared page is slow, and earlier work has warmed only one side.
            for _ in range(2 * CONNECTIONS):
                send(address, pipeline)
            trials[f"ms: growth: pipeline: {name}"] = timer(address, pipeline)
        self.interleave("Growth", trials)


def timer(address: str, request: Request) -> Callable[[], float]:
    """A trial of one request's median time, over half a second."""

    def trial() -> float:
        times: list[float] = []
        while sum(times) < 0.5:
            started = time.perf_counter()
            send(address, request)
            times.append(time.perf_counter() - started)
        first = statistics.median(times) * 1000
        # For a quick request, Python's own time would hide the server's.
        return first if first > 20 else 1000 / wrk(address, [request], 1, connections=1)["rate"]

    return trial


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one round of one second, for a rough figure")
    parser.add_argument(
        "--scale", type=float, default=1, help="also load this many times the data, and compare the two"
    )
    parser.add_argument("--only", nargs="+", choices=SHARED, help="only compare the contenders on these")
    parser.add_argument("--out", type=Path, default=HERE.parent / "target/bench/results.json")
    options = parser.parse_args()
    folder = HERE.parent / "target/bench"

    with ExitStack() as stack:
        stand = Stand(stack, folder / "scale-1", 1)
        larger = Stand(stack, folder / f"scale-{options.scale:g}", options.scale) if options.scale != 1 else None
        # An earlier run's new rows would fill each first page.
        stand.sql(
            "set session_replication_role = replica; delete from freight.orders where origin = 'Benchmark'; vacuum freight.orders"
        )
        bench = Bench(stand, *((1, 1) if options.quick else (2, 11)))
        if options.only:
            bench.compare("Comparing", options.only)
        else:
            bench.compare("Reads", SHARED[:5])
            bench.latency(["one", "page"])
            bench.own_work()
            bench.analyst()
            if larger:
                bench.growth(larger)
            bench.compare("Writes", SHARED[5:])
            bench.latency(["create"])
            bench.samples["MB: under load"].append(memory_mb(bench.servers["rowfence"][1]))
            bench.sign_in_flood()
            bench.export(larger or stand)
            bench.report_sync([25_000] if options.quick else [25_000, 100_000])
        about = {"cores": os.cpu_count(), "postgres": stand.sql("show server_version"), "scale": options.scale}
    report.write(bench.samples, about, options.out)


if __name__ == "__main__":
    main()

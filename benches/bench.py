"""Measures Rowfence beside a hand-written baseline, PostGraphile and Postrust. `scripts/bench` runs this."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import report
from changes import Feed
from large import BOOKS, LargeTenants
from screens import Screens
from stand import BINARY, DIRECT, HERE, VARIANTS, Stand, memory_mb
from timing import Rounds, Trial, psql, sql_timer, timer
from work import CONNECTIONS, SHARED, Customer, Request, customers, requests, rows_of, send, wrk

# `key` is Rowfence again, called with API keys in place of sessions. `peer` is PostGraphile.
CONTENDERS = ["rowfence", "key", "baseline", "peer", "postrust"]
AGGREGATE = "select status, count(*), sum(price) from freight.orders {} group by status order by 1"


class Bench(Rounds):
    def __init__(self, stand: Stand, seconds: int, rounds: int, has_rivals: bool) -> None:
        super().__init__(seconds, rounds)
        self.stand, self.people = stand, customers(stand)
        self.servers = {
            name: stand.serve(name) for name in (CONTENDERS if has_rivals else ["rowfence"]) if name != "key"
        }
        self.servers["key"] = self.servers["rowfence"]
        self.own = self.servers["rowfence"][0]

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
                if (name != "key" or work in report.HEADLINE) and (sent := requests(name, work, self.people)):
                    wrk(self.servers[name][0], sent, self.seconds + 1)
                    trials[f"rate: {work}: {name}"] = self.rate_of(self.servers[name][0], sent)
        self.interleave(label, trials)

    def variants(self) -> None:
        """The servers stop afterwards, to give their connections back."""
        with ExitStack() as stack:
            work = requests("rowfence", "one", self.people)
            addresses = {"as usual": self.own} | {name: self.stand.serve(name, stack)[0] for name in VARIANTS}
            for address in addresses.values():
                wrk(address, work, self.seconds + 1)
            self.interleave("Variants", {f"rate: {name}": self.rate_of(at, work) for name, at in addresses.items()})

    def latency(self, works: list[str]) -> None:
        """Both get half of what the peer can take."""

        def p99(name: str, work: str) -> Trial:
            rate = statistics.median(self.samples[f"rate: {work}: peer"]) / 2
            return lambda: wrk(self.servers[name][0], requests(name, work, self.people), self.seconds, rate)["p99"]

        self.interleave(
            "Latency", {f"p99: {work}: {name}": p99(name, work) for work in works for name in ["rowfence", "peer"]}
        )

    def own_work(self) -> None:
        """What only Rowfence serves. These go one at a time, so a rate is the inverse of a time."""
        work = {f"loans: {held}": Request("GET", "/api/v1/lending/loans", token) for held, token in BOOKS.items()}
        work["guarded page"] = Request("GET", "/api/v1/sites/acme", self.stand.demo["accounts"]["technician"]["token"])
        self.interleave(
            "Loans and pages", {f"ms: {name}": timer(self.own, request) for name, request in work.items()}, 5
        )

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
        order = self.stand.sql(f"select id from freight.orders where org_id = '{org}' limit 1")
        one, baseline = f"select * from freight.orders where id = '{order}'", self.stand.url("baseline")
        queries = {
            "aggregate": (6, AGGREGATE.format(""), AGGREGATE.format(f"where org_id = '{org}'")),
            "analyst's row": (500, one, f"{one} and org_id = '{org}'"),
        }
        trials = {}
        for name, (times, fenced, plain) in queries.items():
            if psql(login, f"set timezone = 'UTC'; {fenced}") != psql(baseline, plain):
                sys.exit(f"The {name} differs from the plain one")
            trials[f"ms: {name}: fenced"] = sql_timer(login, fenced, times)
            trials[f"ms: {name}: plain"] = sql_timer(baseline, plain, times)
        self.interleave("Analyst", trials)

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


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one round of one second, for a rough figure")
    parser.add_argument(
        "--scale", type=float, default=1, help="also load this many times the data, and compare the two"
    )
    parser.add_argument("--rounds", type=int, default=9, help="how many rounds of two seconds")
    parts = [*SHARED, *LargeTenants.PARTS, *Screens.PARTS, *Feed.PARTS]
    parser.add_argument("--only", nargs="+", choices=parts, help="only these")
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
        has_rivals = not options.only or any(work in options.only for work in SHARED)
        seconds, rounds = (1, 1) if options.quick else (2, options.rounds)
        bench = Bench(stand, seconds, rounds, has_rivals)
        large, screens = LargeTenants(stand, bench.own, bench), Screens(stand, bench.own, bench)
        feed = Feed(stand, bench.own, bench)
        if options.only:
            bench.compare("Comparing", [work for work in SHARED if work in options.only])
            large.run(options.only)
            screens.run(options.only)
            feed.run(options.only)
        else:
            bench.compare("Reads", SHARED[:5])
            bench.variants()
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
            large.run(LargeTenants.PARTS)
            screens.run(Screens.PARTS)
            feed.run(Feed.PARTS)
        about = {"cores": os.cpu_count(), "postgres": stand.sql("show server_version"), "scale": options.scale}
    report.write(bench.samples, about, options.out)


if __name__ == "__main__":
    main()

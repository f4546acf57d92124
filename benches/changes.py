"""What the change feed costs: a write, idle streams, a change's way to its stream, and a reading."""

import re
import resource
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from io import BufferedReader
from urllib.parse import urlsplit

from large import BOOKS
from stand import Stand, memory_mb, progress
from timing import Rounds, timer
from work import Customer, Request, customers, requests, send, wrk

STREAMS = 2000
CHANGES = "/api/v1/changes"


class Feed:
    PARTS = ("log", "streams", "changes")

    def __init__(self, stand: Stand, address: str, rounds: Rounds) -> None:
        self.stand, self.address, self.rounds = stand, address, rounds

    def run(self, parts: Sequence[str]) -> None:
        for part, work in zip(self.PARTS, [self.log, self.streams, self.changes], strict=True):
            if part in parts:
                work()

    def log(self) -> None:
        """One server's connections write as if there were no feed. The difference is below the noise of a long round,
        so the two take turns in short ones, and each pair gives a ratio."""
        is_logged = "current_setting('bench.skips', true) is null"
        audit = self.stand.sql("select pg_get_functiondef('fence.audit'::regproc) || ';'")
        triggers = self.stand.sql("""select replace(pg_get_triggerdef(oid), 'CREATE', 'CREATE OR REPLACE') || ';'
            from pg_trigger where tgrelid = 'freight.orders'::regclass and tgname ~ '^fence_feed'""")
        switched, count = re.subn(r"(pg_current_\w+|nextval)\([^)]*\)", rf"case when {is_logged} then \g<0> end", audit)
        if count != 3:
            sys.exit("The audit trigger no longer marks its entries as this benchmark expects")
        with ExitStack() as stack:
            stack.callback(self.stand.sql, audit + triggers)
            self.stand.sql(switched + triggers.replace("EXECUTE", f"WHEN ({is_logged}) EXECUTE"))
            logged, unlogged = (self.stand.serve(name, stack)[0] for name in ["rowfence", "unlogged"])
            for name in ["create", "update"]:
                work = requests("rowfence", name, customers(self.stand))
                for address in [logged, unlogged]:
                    wrk(address, work, 3)
                pairs = 4 * self.rounds.rounds
                for pair in range(pairs):
                    rates = {at: wrk(at, work, 1)["rate"] for at in [logged, unlogged][:: -1 if pair % 2 else 1]}
                    self.rounds.samples[f"ratio: {name} with the log"].append(rates[logged] / rates[unlogged])
                    progress("The change log", pair + 1, pairs)

    def queries_a_second(self) -> float:
        """Postgres reports a backend's counts up to ten seconds late, and a server's jobs keep its backends busy."""
        count = "select xact_commit + xact_rollback from pg_stat_database where datname = current_database()"
        time.sleep(12)
        before = int(self.stand.sql(count))
        time.sleep(20)
        return (int(self.stand.sql(count)) - before) / 20

    def streams(self) -> None:
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        people = customers(self.stand)[:STREAMS]
        if len({who.token for who in people}) < STREAMS:
            sys.exit("There are too few customers for a stream each")
        with ExitStack() as stack:
            address, server = self.stand.serve("rowfence", stack)
            streams: list[BufferedReader] = []
            for count in [20, STREAMS]:
                for who in people[len(streams) : count]:
                    streams.append(open_stream(stack, address, who))
                    progress("Opening streams", len(streams), STREAMS)
                self.rounds.samples[f"queries a second: {count} streams"].append(self.queries_a_second())
            self.rounds.samples["MB: streams"].append(memory_mb(server))
            for place in range(0, STREAMS, STREAMS // 50):
                time.sleep(place % 7 / 30)
                order = send(self.address, requests("rowfence", "create", [people[place]])[0])["id"]
                started = time.perf_counter()
                while order not in next_event(streams[place]):
                    pass
                self.rounds.samples["ms: a change to its stream"].append((time.perf_counter() - started) * 1000)
        delays = self.rounds.samples["ms: a change to its stream"]
        self.rounds.samples["ms: the slowest change to its stream"].append(max(delays))

    def changes(self) -> None:
        """Each reading is repeated from the same cursor."""
        who = customers(self.stand)[0]

        def reading(token: str, query: str = "") -> Request:
            cursor = send(self.address, Request("GET", CHANGES, token))["cursor"]
            return Request("GET", f"{CHANGES}?cursor={cursor}{query}", token)

        order, loan = reading(who.token), reading(BOOKS["20,000"], "&resources=/lending/loans")
        send(self.address, requests("rowfence", "create", [who])[0])
        held = send(self.address, Request("GET", "/api/v1/lending/loans", BOOKS["20,000"]))[0]["id"]
        self.stand.sql(f"update lending.loans set amount = amount + 1 where id = '{held}'")
        if not all(send(self.address, request)["changes"] for request in [order, loan]):
            sys.exit("A reading missed its change")
        work = {"nothing new": reading(who.token), "an order": order, "a loan": loan}
        work["a page of orders"] = requests("rowfence", "page", [who])[0]
        self.rounds.interleave(
            "Readings", {f"ms: feed: {name}": timer(self.address, it) for name, it in work.items()}, 5
        )


def open_stream(stack: ExitStack, address: str, who: Customer) -> BufferedReader:
    connection = stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(address).port or 0), 60))
    headers = f"host: bench\r\naccept: text/event-stream\r\nauthorization: Bearer {who.token}\r\n"
    connection.sendall(f"GET {CHANGES} HTTP/1.1\r\n{headers}\r\n".encode())
    stream = stack.enter_context(connection.makefile("rb"))
    if b" 200 " not in stream.readline():
        sys.exit("A stream was refused")
    next_event(stream)
    return stream


def next_event(stream: BufferedReader) -> str:
    return next(line for line in stream if line.startswith(b"data: ")).decode()

"""What the change feed costs: a write, idle streams, a change's way to its stream, and a reading."""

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
from timing import Rounds, Trial, timer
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
        def switch(state: str) -> None:
            triggers = ", ".join(f"{state} trigger fence_feed_{event}" for event in ["insert", "update"])
            self.stand.sql(f"alter table freight.orders {triggers}")

        def rate(work: list[Request], state: str) -> Trial:
            def trial() -> float:
                switch(state)
                # The switch makes each connection plan its statements again.
                wrk(self.address, work, 1)
                return wrk(self.address, work, self.rounds.seconds)["rate"]

            return trial

        for name in ["create", "update"]:
            work = requests("rowfence", name, customers(self.stand))
            trials = {f"rate: {name}: logged": rate(work, "enable"), f"rate: {name}: unlogged": rate(work, "disable")}
            self.rounds.interleave("The change log", trials)
        switch("enable")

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
        self.rounds.interleave("Readings", {f"ms: feed: {name}": timer(self.address, it) for name, it in work.items()}, 5)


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

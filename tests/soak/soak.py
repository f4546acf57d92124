"""Mixed load from 1,000 orgs, with faults. It checks each answer against its caller, and then each write and feed."""

import argparse
import asyncio
import json
import random
import socket
import struct
import sys
import tempfile
import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import files
import neighbours
from followers import Follower
from rig import PEOPLE, Rig

ORDERS = "/api/v1/customer-portal/orders"
# The server is killed only in the first third, so that one process lives long enough to show a leak.
FAULTS = ["kill_server", "kill_backends", "kill_server", "crash_postgres", "exhaust_pool", "kill_backends"]
FAULTS += ["crash_postgres", "kill_backends", "exhaust_pool"]
FOLLOWERS = 16
AFTERWARDS = {
    "double writes": "select from freight.orders where origin = 'Soak' group by reference having count(*) > 1",
    "writes with no audit entry": """select id::text from freight.orders where origin = 'Soak'
        except select entity_id from core.audit_log where action = 'order_create'""",
}


class Client:
    def __init__(self, soak):
        self.soak, self.reader, self.writer = soak, None, None

    def reset(self):
        if self.writer and not self.writer.is_closing():
            self.writer.get_extra_info("socket").setsockopt(
                socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
            )
            self.writer.transport.abort()
        self.writer = None

    async def attempt(self, request):
        if not self.writer:
            self.reader, self.writer = await asyncio.open_connection("127.0.0.1", self.soak.rig.port)
        self.writer.write(request)
        if random.random() < 0.002:
            await asyncio.sleep(random.random() / 500)
            self.soak.counts["resets"] += 1
            raise ConnectionResetError
        head = await self.reader.readuntil(b"\r\n\r\n")
        body = await self.reader.readexactly(int(head.split(b"content-length: ")[1].split(b"\r")[0]))
        self.soak.answered += 1
        self.soak.counts[f"status {int(head[9:12])}"] += 1
        self.soak.counts["replays"] += b"idempotent-replayed" in head
        self.soak.faults["503s with no Retry-After"] += head[9:12] == b"503" and b"retry-after" not in head
        return int(head[9:12]), json.loads(body)

    async def ask(self, line, token, headers="", body=""):
        """Tries until there is an answer, as a client with an Idempotency-Key may."""
        request = f"{line} HTTP/1.1\r\nhost: soak\r\nauthorization: Bearer {token}\r\n{headers}"
        request += f"content-type: application/json\r\ncontent-length: {len(body)}\r\n\r\n{body}"
        while True:
            try:
                status, answer = await self.attempt(request.encode())
                if status != 503 and status != 409:
                    return status, answer
            except (OSError, asyncio.IncompleteReadError):
                self.reset()
            await asyncio.sleep(0.05)

    async def order(self, token, party):
        key = str(uuid.uuid4())
        body = json.dumps({"origin": "Soak", "reference": key})
        status, answer = await self.ask(f"POST {ORDERS}", token, f"idempotency-key: {key}\r\n", body)
        if status == 201:
            self.soak.written.append((answer["id"], token, party))
        return status, answer

    async def work(self):
        soak = self.soak
        while not soak.is_over:
            token, party = random.choice(soak.people[:FOLLOWERS] if random.random() < 0.2 else soak.people)
            roll, wanted = random.random(), 200
            if roll < 0.1 or not soak.written:
                (status, answer), wanted = await self.order(token, party), 201
            elif roll < 0.4:
                status, answer = await self.ask(f"GET {ORDERS}?limit=5", token)
            else:
                order, *owner = random.choice(soak.written)
                token, party = owner if roll < 0.98 else (token, party)
                wanted = 200 if token == owner[0] else 403
                status, answer = await self.ask(f"GET {ORDERS}/{order}", token)
            soak.faults["wrong statuses"] += status != wanted
            rows = [] if status >= 400 else answer if isinstance(answer, list) else [answer]
            soak.faults["rows of another tenant"] += sum(row["customerId"] != party for row in rows)
            soak.counts["rows checked"] += len(rows)


class Soak:
    def __init__(self, rig):
        self.rig, self.answered, self.is_over = rig, 0, False
        self.people = [row.split("|") for row in rig.sql("select token, party_id from bench.people where n <= 2000")]
        self.written, self.memory, self.counts, self.faults = [], [], Counter(), Counter()

    async def direct(self, requests):
        for turn, fault in enumerate([*FAULTS, None], 1):
            while self.answered < requests * turn // (len(FAULTS) + 1):
                await asyncio.sleep(0.02)
            self.memory.append(round(self.rig.memory_mb(), 1))
            print(f"{self.answered:>10,} answers, {self.memory[-1]} MB, then {fault or 'the end'}", flush=True)
            if fault:
                await self.rig.inflict(fault)
        self.is_over = True

    async def run(self, requests, seconds):
        followers = [Follower(self, *person, streams=n % 2) for n, person in enumerate(self.people[:FOLLOWERS])]
        # In a short run, chance alone may give a follower nothing to hear.
        for person in self.people[:FOLLOWERS]:
            await Client(self).order(*person)
        threads = ThreadPoolExecutor(FOLLOWERS)
        work = [Client(self).work() for _ in range(32)] + [follower.work(threads) for follower in followers]
        try:
            await asyncio.wait_for(asyncio.gather(self.direct(requests), *work), seconds)
        finally:
            self.is_over = True
        for follower in followers:
            follower.judge()
        kept = set(self.rig.sql("select id from freight.orders"))
        self.faults["acknowledged writes lost"] = sum(order not in kept for order, _, _ in self.written)
        for name, query in AFTERWARDS.items():
            self.faults[name] = int(self.rig.sql(f"select count(*) from ({query}) found")[0])
        self.faults["memory grew by half"] = int(self.memory[-1] > self.memory[-5] * 1.5)


def main():
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("binary", help=argparse.SUPPRESS)
    parser.add_argument("--requests", type=int, default=1_000_000)
    parser.add_argument("--seconds", type=int, default=1800, help="fail if it takes longer")
    parser.add_argument("--files", action="store_true", help="instead: " + files.__doc__)
    parser.add_argument("--neighbours", action="store_true", help="instead: " + neighbours.__doc__)
    parser.add_argument("--quick", action="store_true", help="with --neighbours: a debug build, and no timing")
    parser.add_argument("--confirmed", action="store_true", help="with --neighbours: the stranger has confirmed")
    options = parser.parse_args()
    if options.files or options.neighbours:
        with tempfile.TemporaryDirectory() as folder:
            faults = (files if options.files else neighbours).run(options, folder)
        print(*(f"FAILED: {fault}" for fault in faults), sep="\n")
        sys.exit(bool(faults))
    with tempfile.TemporaryDirectory() as folder:
        rig, started = Rig(options.binary, folder, [PEOPLE]), time.monotonic()
        try:
            soak = Soak(rig)
            asyncio.run(soak.run(options.requests, options.seconds))
        finally:
            rig.stop()
    print(f"{time.monotonic() - started:.0f} s", dict(sorted(soak.counts.items())), dict(soak.faults), sep="\n")
    sys.exit(any(soak.faults.values()))


if __name__ == "__main__":
    main()

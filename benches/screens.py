"""What a front end asks for: a page with its related records, a batch, and an import."""

import json
import sys
import time
from collections.abc import Sequence
from typing import Any

from stand import HERE, Stand, memory_mb
from timing import Rounds
from work import FIELDS, Customer, Request, jwt, send, wrk

ORDERS = "/api/v1/freight/orders"
STAFF = ["bench-2001", "bench-2002", "bench-2003"]


class Screens:
    PARTS = ("expand", "batch", "import")

    def __init__(self, stand: Stand, address: str, rounds: Rounds) -> None:
        self.stand, self.address, self.rounds = stand, address, rounds

    def run(self, parts: Sequence[str]) -> None:
        for part, work in zip(self.PARTS, [self.expand, self.batch, self.import_orders], strict=True):
            if part in parts:
                work()

    def remove_new_orders(self) -> None:
        self.stand.sql("""set session_replication_role = replica; delete from freight.orders where origin = 'Benchmark';
            vacuum freight.orders""")

    def expand(self) -> None:
        self.remove_new_orders()
        self.stand.sql((HERE / "screens.sql").read_text())
        own = Request("GET", ORDERS + "?expand=customer,loads", STAFF[0])
        first = send(self.address, own)[0]

        def fields(record: dict[str, Any]) -> str:
            return " ".join("id:rowId" if name == "id" else name for name in record)

        related = f"customer{{{fields(first['customer'])}}} loads(orderBy:PRIMARY_KEY_DESC){{nodes{{{fields(first['loads'][0])}}}}}"
        query = f"{{it:allOrders(first:50,orderBy:PRIMARY_KEY_DESC){{nodes{{{FIELDS} {related}}}}}}}"
        staff = Customer("", first["orgId"], "", "", "")
        address, peer = self.stand.serve("staff peer")
        asked = Request("POST", "/graphql", jwt(staff), json.dumps({"query": query}))
        answer = send(address, asked)
        if "errors" in answer:
            sys.exit(f"The peer refused the page: {answer['errors']}")
        theirs = [
            [row["id"], row["customer"]["name"], [load["id"] for load in row["loads"]["nodes"]]]
            for row in answer["data"]["it"]["nodes"]
        ]
        if theirs != [
            [row["id"], row["customer"]["name"], [load["id"] for load in row["loads"]]]
            for row in send(self.address, own)
        ]:
            sys.exit("The contenders give different rows for the expanded page")
        trials = {}
        for name, at, request in [("rowfence", self.address, own), ("peer", address, asked)]:
            wrk(at, [request], 2 * self.rounds.seconds + 1)
            trials[f"rate: expand: {name}"] = self.rounds.rate_of(at, [request])
        self.rounds.interleave("Expansions", trials)
        peer.terminate()

    def batch(self) -> None:
        create = {"method": "POST", "path": ORDERS, "body": {"origin": "Benchmark"}}
        singles = [Request("POST", ORDERS, token, json.dumps(create["body"])) for token in STAFF]
        batches = [Request("POST", "/api/v1/batch", token, json.dumps({"requests": [create] * 100})) for token in STAFF]
        of_batches = self.rounds.rate_of(self.address, batches)
        trials = {
            "rate: creates: alone": self.rounds.rate_of(self.address, singles),
            "rate: creates: in batches": lambda: 100 * of_batches(),
        }
        self.rounds.interleave("Batches", trials, 5)
        self.remove_new_orders()

    def import_orders(self) -> None:
        address, server = self.stand.serve("rowfence")
        prefix, size, audited = time.time_ns(), 100_000, "select count(*) from core.audit_log where action ~ '^order_'"
        before = int(self.stand.sql(audited))
        customer = self.stand.sql("select bench.id('party', 1)")
        for name, query, price, counted in [("new", "", 1, "created"), ("changed", "?match=reference", 2, "updated")]:
            lines = (
                f'Benchmark,"Reno, NV",{customer},{prefix}-{n},Paper,{1000 + n % 9000},1/31/2030,"${price},250.50"\n'
                for n in range(size)
            )
            file = "Origin,Destination,Customer ID,Reference,Commodity,Weight (lbs),Pickup date,Price\n" + "".join(
                lines
            )
            started = time.perf_counter()
            if send(address, Request("POST", f"{ORDERS}:import{query}", STAFF[0], file))[counted] != size:
                sys.exit("The import missed rows")
            self.rounds.samples[f"s: import of 100,000: {name}"].append(time.perf_counter() - started)
        self.rounds.samples["MB: import of 100,000"].append(memory_mb(server))
        if int(self.stand.sql(audited)) != before + 2 * size:
            sys.exit("The import was not audited")
        self.remove_new_orders()

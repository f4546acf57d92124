"""Everyday work in large orgs."""

import json
import sys
import time
from collections.abc import Callable, Sequence
from itertools import count

from stand import HERE, Stand, memory_mb
from timing import Rounds, Trial, milliseconds, psql, sql_timer, timer
from work import ORDERS, Request, send

BOOKS = {"200": "bench-2001", "20,000": "bench-2002", "all": "bench-2003"}
# The server's own settings for a request.
AS_THE_SERVER = "set jit = off; set max_parallel_workers_per_gather = 0;"


class LargeTenants:
    PARTS = ("audit", "pipeline", "sorts", "teams", "indexed search", "roles", "member sync", "report sync")

    def __init__(self, stand: Stand, address: str, rounds: Rounds) -> None:
        self.stand, self.address, self.rounds = stand, address, rounds
        self.org = stand.sql("select bench.id('org', 1)")

    def run(self, parts: Sequence[str]) -> None:
        for part in self.PARTS:
            if part in parts:
                getattr(self, part.replace(" ", "_"))()

    def get(self, path: str, token: str = BOOKS["all"]) -> Trial:
        return timer(self.address, Request("GET", path, token))

    def audit(self) -> None:
        user, loan = self.stand.sql("select bench.id('user', 1), bench.ordered_id(7)").split("|")
        asked = {
            "page": "",
            "sort": "?sort=-createdAt",
            "entityType": "?entityType=route",
            "entityId": f"?entityId={loan}",
            "action": "?action=access_denied",
            "userId": f"?userId={user}",
            "createdAt": "?createdAt[gte]=2024-01-02T00:00:00Z&createdAt[lt]=2024-01-03T00:00:00Z",
            "count": "?count=true",
            "search": "?q=fresno",
            "search with no match": "?q=unobtainium",
        }
        trials = {f"ms: audit: {name}": self.get("/api/v1/audit" + query) for name, query in asked.items()}
        member = self.stand.sql("select bench.id('member', 2003)")
        # An entry about a loan counts only if the reader holds that loan.
        plain = f"""select count(*) from core.audit_log l where org_id = '{self.org}' and (subject_id is null or exists (
            select from lending.grants g where (g.org_id, g.member_id, g.record_id) = (l.org_id, '{member}', subject_id)))"""
        trials["ms: audit: plain count"] = sql_timer(self.stand.url("baseline"), plain, 2, AS_THE_SERVER)
        self.rounds.interleave("Audit log", trials, at_most=3)

    def pipeline(self) -> None:
        member = self.stand.sql("select bench.id('member', 2003)")
        view = self.stand.sql("select pg_get_viewdef('lending.pipeline')").rstrip(";")
        own = f"(select * from lending.loan_grants where (org_id, member_id) = ('{self.org}', '{member}')) loan_grants"
        reports = f"(select * from lending.reports where org_id = '{self.org}') reports"
        plain = view.replace("lending.loan_grants", own).replace("lending.reports", reports)
        url, path = self.stand.url("baseline"), "/api/v1/lending/pipeline"
        served = send(self.address, Request("GET", path, BOOKS["all"]))
        if sorted(psql(url, plain)) != [f"{row['status']}|{row['count']}|{row['volume']}" for row in served]:
            sys.exit("The pipeline differs from the plain one")
        trials = {f"ms: pipeline: {held}": self.get(path, token) for held, token in BOOKS.items()}
        trials["ms: pipeline: plain"] = sql_timer(url, plain, 2, AS_THE_SERVER)
        self.rounds.interleave("Pipeline", trials, at_most=5)

    def sorts(self) -> None:
        lists = {
            "orders": ("/api/v1/freight/orders", BOOKS["all"]),
            "a customer's orders": (ORDERS, "bench-1"),
            "all loans": ("/api/v1/lending/loans", BOOKS["all"]),
            "200 loans": ("/api/v1/lending/loans", BOOKS["200"]),
        }
        trials = {
            f"ms: {name}: {order}": self.get(path + query, token)
            for name, (path, token) in lists.items()
            for order, query in [("default order", ""), ("by time", "?sort=-createdAt")]
        }
        self.rounds.interleave("Sorts", trials, at_most=5)

    def teams(self) -> None:
        """The grants that teams give would slow other parts, so they are there for this one alone."""
        self.stand.sql((HERE / "teams.sql").read_text())
        show = "update core.team_members set shows_records = true where member_id = bench.id('member', {})"
        steps = {
            "showing 20,000 loans": show.format(2002),
            "showing 500,000 loans": show.format(2003),
            "sharing 20,000 loans": """insert into lending.loan_grants (org_id, team_id, loan_id, reason)
                select org_id, bench.id('team', 2), loan_id, 'shared' from lending.loan_grants
                where member_id = bench.id('member', 2002)""",
        }
        for name, statement in steps.items():
            started = time.perf_counter()
            self.stand.sql(statement)
            self.rounds.samples[f"s: teams: {name}"].append(time.perf_counter() - started)
        self.stand.sql("vacuum analyze lending.loan_grants")
        path, readers = "/api/v1/lending/loans", {**BOOKS, "a manager": "bench-2004", "in a team": "bench-2005"}
        if any(len(send(self.address, Request("GET", path, token))) != 50 for token in readers.values()):
            sys.exit("A page of loans is short")
        self.rounds.interleave("Teams", {f"ms: loans: {name}": self.get(path, it) for name, it in readers.items()}, 5)
        self.stand.sql(f"delete from core.teams where org_id = '{self.org}'; vacuum analyze lending.loan_grants")

    def indexed_search(self) -> None:
        """The index would slow the rivals' writes too, so it is there for this part alone."""
        self.stand.drop_search_index()
        declare = f"set role rowfence_owner; call fence.index_search('{ORDERS.removeprefix('/api/v1')}')"
        create = Request("POST", ORDERS, "bench-3", '{"origin": "Benchmark", "destination": "Toledo, OH"}')
        for name in ["scanned", "indexed"]:
            if name == "indexed":
                self.rounds.samples["ms: search: making the index"].append(
                    milliseconds(lambda: self.stand.sql(declare))
                )
            address = self.stand.serve("rowfence")[0]
            asked = {"page": "", "common word": "?q=almonds", "one match": "?q=PO-500009", "no match": "?q=unobtainium"}
            trials = {
                f"ms: search: {name}: {what}": timer(address, Request("GET", ORDERS + query, "bench-1"))
                for what, query in asked.items()
            }
            trials[f"rate: search: {name}: create"] = self.rounds.rate_of(address, [create])
            self.rounds.interleave(f"Search, {name}", trials, at_most=3)
        self.stand.drop_search_index()

    def roles(self) -> None:
        crowded = "/api/v1/roles/" + self.stand.sql("select bench.id('role', 1)")
        made = Request("POST", "/api/v1/roles", "holder-0", json.dumps({"name": f"unheld {time.time_ns()}"}))
        unheld = "/api/v1/roles/" + send(self.address, made)["id"]

        def edit(path: str, values: Callable[[int], dict[str, object]]) -> Trial:
            turns = count()
            return lambda: milliseconds(
                lambda: send(self.address, Request("PATCH", path, "holder-0", json.dumps(values(next(turns)))))
            )

        trials = {
            "ms: role: description, no holders": edit(unheld, lambda _: {"description": str(time.time_ns())}),
            "ms: role: description": edit(crowded, lambda _: {"description": str(time.time_ns())}),
            "ms: role: permissions": edit(
                crowded, lambda n: {"permissions": [["teams.view"], ["members.view"]][n % 2]}
            ),
        }
        send(self.address, Request("PATCH", crowded, "holder-0", '{"permissions": ["members.view"]}'))
        self.rounds.interleave("A role of 5,000", trials)

    def member_sync(self) -> None:
        for size in [500, 2000] * min(self.rounds.rounds, 3):
            slug = f"synced-{time.time_ns()}"
            key = self.stand.sql(f"select bench.add_synced_org('{slug}')")
            for name, role in [("new", "dispatcher"), ("unchanged", "dispatcher"), ("new role", "admin")]:
                members = [
                    {"externalId": f"e{n}", "name": f"Member {n}", "email": f"{n}@{slug}.example", "roles": [role]}
                    for n in range(size)
                ]
                request = Request("PUT", "/api/v1/sync/members", key, json.dumps({"members": members}))
                started = time.perf_counter()
                answer = send(self.address, request)
                self.rounds.samples[f"s: member sync of {size:,}: {name}"].append(time.perf_counter() - started)
                if answer["created" if name == "new" else "updated"] != size:
                    sys.exit("The sync missed members")
            # Otherwise the server would work through these during the next trial.
            self.stand.sql("delete from core.outbox")

    def report_sync(self) -> None:
        demo = self.stand.demo
        for size in [25_000, 100_000]:
            address, server = self.stand.serve("rowfence")
            prefix = time.time_ns()
            # A report of its own, so that an earlier run leaves no grants to remove.
            self.stand.sql(f"""set session_replication_role = replica;
                insert into lending.reports (org_id, name) values ('{demo["accounts"]["admin"]["orgId"]}', '{prefix}')""")
            path = f"/api/v1/lending/reports/{prefix}?member={demo['accounts']['admin']['memberId']}"
            lines = (
                f'{prefix}-{n},R{n},Borrower {n},"${200_000 + n:,}.00",4.25%,Processing,2030-01-31\n'
                for n in range(size)
            )
            file = "Loan Number,Reference Number,Borrower,Amount,Rate,Status,Closing Date\n" + "".join(lines)
            for name, counted in [("new", "added"), ("unchanged", "kept")]:
                started = time.perf_counter()
                if send(address, Request("PUT", path, demo["syncKey"], file))[counted] != size:
                    sys.exit("The sync missed rows")
                self.rounds.samples[f"s: report sync of {size:,}: {name}"].append(time.perf_counter() - started)
            self.rounds.samples[f"MB: report sync of {size:,}"].append(memory_mb(server))

"""The requests of each workload, for each contender, and wrk to send them."""

import base64
import hmac
import json
import subprocess
import sys
import tempfile
import urllib.error
import urllib.request
from dataclasses import dataclass
from typing import Any, NamedTuple

from stand import DIRECT, HERE, SECRET, Stand

ORDERS = "/api/v1/customer-portal/orders"
SHARED = ["one", "page", "deep page", "filter", "search", "create", "update"]
FIELDS = (
    "orgId id:rowId customerId status origin destination reference commodity weightLbs pickupDate deliveryDate"
    " instructions price createdAt updatedAt"
)
CONNECTIONS = 16
# wrk puts a new number here for each request, so that no update is idle.
FRESH = "#" * 16


class Request(NamedTuple):
    method: str
    path: str
    token: str
    body: str = ""
    prefer: str = ""


@dataclass
class Customer:
    token: str
    org: str
    party: str
    order: str
    # The id after which their deep page starts: the last full page of their list.
    deep: str


def customers(stand: Stand) -> list[Customer]:
    own = "from freight.orders o where (o.org_id, o.customer_id) = (p.org_id, p.party_id) and origin <> 'Benchmark'"
    rows = stand.sql(f"""
        select token, org_id, party_id, (select id {own} and status = 'booked' order by id limit 1) as booked,
               (select id from (select id {own} order by id limit 51) oldest order by id desc limit 1)
        from bench.people p where party_id is not null order by md5(token)""")
    return [Customer(*cells) for row in rows.splitlines() if all(cells := row.split("|"))]


def encode(value: bytes) -> str:
    return base64.urlsafe_b64encode(value).decode().rstrip("=")


def jwt(who: Customer, **more: str) -> str:
    claims = json.dumps({"org": who.org, "party": who.party, "exp": 4_000_000_000} | more).encode()
    signed = encode(b'{"alg":"HS256","typ":"JWT"}') + "." + encode(claims)
    return signed + "." + encode(hmac.digest(SECRET.encode(), signed.encode(), "sha256"))


def rest_request(work: str, who: Customer, deep: str) -> Request:
    method, rest, body = {
        "one": ("GET", f"/{who.order}", ""),
        "page": ("GET", "", ""),
        "deep page": ("GET", f"?{deep}={who.deep}", ""),
        "filter": ("GET", "?status=delivered", ""),
        "search": ("GET", "?q=almonds", ""),
        "create": ("POST", "", '{"origin": "Benchmark"}'),
        "update": ("PATCH", f"/{who.order}", json.dumps({"reference": FRESH})),
    }[work]
    return Request(method, ORDERS + rest, who.token, body)


def peer_request(work: str, who: Customer) -> Request | None:
    page = "allOrders(first:50,orderBy:PRIMARY_KEY_DESC%s){nodes{" + FIELDS + "}}"
    one = "{order{" + FIELDS + "}}"
    queries: dict[str, tuple[str, Any]] = {
        "one": ("query($v:UUID!){it:orderByRowId(rowId:$v){" + FIELDS + "}}", who.order),
        "page": ("{it:" + page % "" + "}", None),
        "filter": ("query($v:String){it:" + page % ",condition:{status:$v}" + "}", "delivered"),
        "create": (
            "mutation($v:CreateOrderInput!){it:createOrder(input:$v)" + one + "}",
            {"order": {"orgId": who.org, "customerId": who.party, "origin": "Benchmark"}},
        ),
        "update": (
            "mutation($v:UpdateOrderByRowIdInput!){it:updateOrderByRowId(input:$v)" + one + "}",
            {"rowId": who.order, "orderPatch": {"reference": FRESH}},
        ),
    }
    if work not in queries:
        return None
    return Request(
        "POST", "/graphql", jwt(who), json.dumps({"query": queries[work][0], "variables": {"v": queries[work][1]}})
    )


def postrust_request(work: str, who: Customer) -> Request | None:
    page = "?order=id.desc&limit=50"
    asked = {
        "one": ("GET", f"?id=eq.{who.order}", ""),
        "page": ("GET", page, ""),
        "deep page": ("GET", f"{page}&id=lt.{who.deep}", ""),
        "filter": ("GET", f"{page}&status=eq.delivered", ""),
        "create": ("POST", "", json.dumps({"org_id": who.org, "customer_id": who.party, "origin": "Benchmark"})),
        "update": ("PATCH", f"?id=eq.{who.order}", json.dumps({"reference": FRESH})),
    }
    if work not in asked:
        return None
    method, rest, body = asked[work]
    token = jwt(who, role="postrust_customer")
    return Request(method, "/api/orders" + rest, token, body, "return=representation" if body else "")


def requests(contender: str, work: str, people: list[Customer]) -> list[Request]:
    """Empty if the contender has no way to do it."""
    if ask := {"peer": peer_request, "postrust": postrust_request}.get(contender):
        return [request for who in people if (request := ask(work, who))]
    if contender == "key":
        return [asked._replace(token="key-" + asked.token) for asked in requests("rowfence", work, people)]
    return [rest_request(work, who, "before" if contender == "baseline" else "id[lt]") for who in people]


def send(address: str, request: Request) -> Any:
    headers = {"Authorization": f"Bearer {request.token}", "Content-Type": "application/json"}
    headers |= {"Prefer": request.prefer} if request.prefer else {}
    body = request.body.encode() or None
    try:
        with DIRECT.open(
            urllib.request.Request(address + request.path, body, headers, method=request.method)
        ) as answer:
            return json.loads(answer.read() or "null", parse_float=str)
    except urllib.error.HTTPError as refusal:
        sys.exit(f"{request.method} {request.path} gave {refusal.code}: {refusal.read()!r}")


def rows_of(answer: Any, work: str) -> list[list[Any]]:
    """What must agree between contenders, out of any of their envelopes."""
    if isinstance(answer, dict) and "errors" in answer:
        sys.exit(f"The peer refused {work}: {answer['errors']}")
    for key in ["data", "it", "nodes", "order"]:
        answer = answer.get(key, answer) if isinstance(answer, dict) else answer
    rows = [
        {name.replace("_id", "Id"): value for name, value in row.items()}
        for row in (answer if isinstance(answer, list) else [answer])
    ]
    fields = ["orgId", "customerId", "status", "origin", "reference"] + ([] if work == "create" else ["id"])
    return [[row[field] for field in fields] + [row["price"] and float(row["price"])] for row in rows]


def wrk(
    address: str, work: list[Request], seconds: int, rate: float = 0, connections: int = CONNECTIONS
) -> dict[str, float]:
    """As fast as the server goes, or else at about `rate` requests a second. Any failure ends the run."""
    with tempfile.NamedTemporaryFile("w") as file:
        file.writelines("\t".join(request) + "\n" for request in work)
        file.flush()
        pause = [str(1000 * connections / rate)] if rate else []
        options = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=60s", "-s", str(HERE / "requests.lua")]
        printed = subprocess.run(["wrk", *options, address, "--", file.name, *pause], capture_output=True, check=True)
    result: dict[str, float] = json.loads(printed.stdout.splitlines()[-1])
    if result["failures"] or not result["requests"]:
        sys.exit(f"{work[0].method} {work[0].path} at {address} failed: {result}")
    return result

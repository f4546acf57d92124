"""Keeps a copy of a customer's orders in SQLite, by the change feed. It can be stopped and started at any time.

Usage: ROWFENCE_URL=http://127.0.0.1:8080 ROWFENCE_TOKEN=rf_… python3 follow_orders.py orders.db [--once]
"""

import http.client
import json
import os
import sqlite3
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from typing import Any
from urllib.parse import urljoin

ORDERS = "/customer-portal/orders"


def get(target: str, accept: str = "application/json") -> http.client.HTTPResponse:
    headers = {"Authorization": f"Bearer {os.environ['ROWFENCE_TOKEN']}", "Accept": accept}
    request = urllib.request.Request(urljoin(os.environ["ROWFENCE_URL"], target), headers=headers)
    # A stream sends a comment every 15 seconds, so a longer silence means that it is lost.
    answer: http.client.HTTPResponse = urllib.request.urlopen(request, timeout=60)
    return answer


def read(target: str | None) -> Iterator[dict[str, Any]]:
    """The orders of a list, page by page. Without the permission there are none."""
    while target:
        try:
            with get(target) as answer:
                yield from json.load(answer)
                links = [link.split(";") for link in answer.headers.get("Link", "").split(", ")]
        except urllib.error.HTTPError as error:
            if error.code != 403:
                raise
            return
        target = next((link[0].strip("<>") for link in links if 'rel="next"' in link[-1]), None)


def apply(copy: sqlite3.Connection, page: dict[str, Any], is_first: bool) -> None:
    """The orders and the cursor are saved together, so a crash loses nothing."""
    with copy:
        if is_first or any(change["kind"] == "reset" for change in page["changes"]):
            copy.execute("delete from orders")
            lists = [f"/api/v1{ORDERS}"]
        else:
            copy.executemany("delete from orders where id = :id", page["changes"])
            ids = [change["id"] for change in page["changes"] if change["kind"] == "changed"]
            lists = [f"/api/v1{ORDERS}?id[in]={','.join(ids[at : at + 50])}" for at in range(0, len(ids), 50)]
        rows = ((order["id"], json.dumps(order)) for target in lists for order in read(target))
        copy.executemany("insert or replace into orders values (?, ?)", rows)
        copy.execute("insert or replace into position values (1, ?)", [page["cursor"]])
    print(copy.execute("select count(*) from orders").fetchone()[0], "orders", flush=True)


def follow(copy: sqlite3.Connection, once: bool) -> None:
    saved = copy.execute("select cursor from position").fetchone()
    target = f"/api/v1/changes?resources={ORDERS}" + (f"&cursor={saved[0]}" if saved else "")
    with get(target, "text/event-stream") as stream:
        for line in stream:
            if line.startswith(b"event: end"):
                return
            if line.startswith(b"data: "):
                # The first cursor is taken before the list is read, so nothing falls between the two.
                apply(copy, json.loads(line.removeprefix(b"data: ")), is_first=not saved)
                saved = True
                if once:
                    sys.exit()


def main() -> None:
    copy = sqlite3.connect(sys.argv[1])
    copy.execute("create table if not exists orders (id text primary key, record text not null)")
    copy.execute("create table if not exists position (id integer primary key, cursor text not null)")
    while True:
        try:
            follow(copy, "--once" in sys.argv)
        except urllib.error.HTTPError as error:
            if error.code == 403:
                # The member is suspended or gone, so the list has nothing for them.
                copy.executescript("begin; delete from orders; delete from position; commit")
            if error.code < 500 and error.code != 429:
                sys.exit(error.read().decode())
        except (OSError, http.client.HTTPException) as error:
            print(f"Trying again: {error}", file=sys.stderr)
        time.sleep(1)


if __name__ == "__main__":
    main()

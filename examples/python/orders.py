"""Prints a customer's orders from Postgres itself, under the fence.

Usage: ROWFENCE_API_URL=postgres://… ROWFENCE_TOKEN=rf_… python3 orders.py
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager

import psycopg
from psycopg.rows import TupleRow


@contextmanager
def as_caller(connection: psycopg.Connection[TupleRow], token: str, role: str, org: str = "") -> Iterator[None]:
    """A transaction as the token's holder. The settings are local, so they end with it."""
    with connection.transaction():
        connection.execute(
            "select set_config('role', %s, true), set_config('fence.proof', %s, true),"
            " set_config('fence.org', %s, true)",
            (role, hashlib.sha256(token.encode()).hexdigest(), org),
        )
        yield


def main() -> None:
    with (
        psycopg.connect(os.environ["ROWFENCE_API_URL"], autocommit=True) as connection,
        as_caller(connection, os.environ["ROWFENCE_TOKEN"], "rowfence_customer"),
    ):
        # There is no WHERE to forget.
        for order_id, origin in connection.execute("select id, origin from freight.orders order by id desc"):
            print(order_id, origin)


if __name__ == "__main__":
    main()

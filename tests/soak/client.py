"""A blocking HTTP client for the rig's server, and the mail that it writes."""

import email
import email.policy
import http.client
import json
import socket
import time
from pathlib import Path
from typing import NamedTuple


class Reply(NamedTuple):
    status: int
    json: dict

    def expect(self, status):
        assert self.status == status, self
        return self.json


class Client:
    """The server takes loopback for its proxy, so each client can say that it has an address of its own."""

    def __init__(self, port, address, token=None, org=None, timeout=120):
        self.port, self.address, self.token, self.org, self.timeout = port, address, token, org, timeout
        self.connection = None

    def but(self, **changes):
        return Client(**{key: getattr(self, key) for key in ["port", "address", "token", "org", "timeout"]} | changes)

    def headers(self):
        all_of = {"x-forwarded-for": self.address, "rowfence-org": self.org}
        all_of["authorization"] = self.token and f"Bearer {self.token}"
        return {name: value for name, value in all_of.items() if value}

    def send(self, method, path, body=None, headers=None):
        self.connection = self.connection or http.client.HTTPConnection("127.0.0.1", self.port, timeout=self.timeout)
        try:
            body = body if isinstance(body, bytes | None) else json.dumps(body).encode()
            self.connection.request(method, f"/api/v1{path}", body, self.headers() | (headers or {}))
            answer = self.connection.getresponse()
            return Reply(answer.status, json.loads(answer.read() or "{}"))
        except (OSError, http.client.HTTPException) as error:
            self.connection.close()
            return Reply(0, {"detail": repr(error)})

    def start(self, method, path, length, first_bytes):
        """Sends the start of a request, and gives its socket."""
        headers = "".join(f"{name}: {value}\r\n" for name, value in self.headers().items())
        head = f"{method} /api/v1{path} HTTP/1.1\r\nhost: soak\r\ncontent-length: {length}\r\n{headers}\r\n"
        connection = socket.create_connection(("127.0.0.1", self.port), self.timeout)
        connection.sendall(head.encode() + first_bytes)
        return connection


def mailed_token(folder, recipient, subject):
    """Waits for a mail, removes it, and gives the token of its link."""
    for _ in range(3000):
        for path in Path(folder).glob("*.eml"):
            if f"To: {recipient}".encode() in (raw := path.read_bytes()) and subject.encode() in raw:
                path.unlink()
                text = email.message_from_bytes(raw, policy=email.policy.default).get_body().get_content()
                link = next(line for line in text.splitlines() if line.startswith("http"))
                return link.replace("=", "/").rsplit("/", 1)[1]
        time.sleep(0.02)
    raise TimeoutError(f"no mail came for {recipient}")

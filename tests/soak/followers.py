"""Customers who follow the feed through the soak's faults, by pages and by streams."""

import asyncio
import http.client
import json

FEED = "/api/v1/changes?resources=/customer-portal/orders"


class Follower:
    def __init__(self, soak, token, party, streams):
        self.soak, self.token, self.party, self.streams = soak, token, party, streams
        self.cursor, self.heard, self.resets = None, set(), 0
        self.read(False)

    def take(self, page):
        self.cursor = page["cursor"]
        self.heard |= {change["id"] for change in page["changes"] if change["id"]}
        self.resets += sum(change["kind"] == "reset" for change in page["changes"])

    def read(self, streams):
        """One page, or a stream until it breaks or the soak is over. Says whether it was answered."""
        headers = {"authorization": f"Bearer {self.token}", "accept": "text/event-stream" if streams else "*/*"}
        connection = http.client.HTTPConnection("127.0.0.1", self.soak.rig.port, timeout=60)
        try:
            connection.request("GET", FEED, headers=headers | ({"last-event-id": self.cursor} if self.cursor else {}))
            answer = connection.getresponse()
            if answer.status == 200 and not streams:
                self.take(json.load(answer))
            while answer.status == 200 and streams and not self.soak.is_over and (line := answer.readline()):
                if line.startswith(b"data: ") and line.endswith(b"\n"):
                    self.take(json.loads(line[6:]))
            return answer.status == 200
        except (OSError, http.client.HTTPException):
            return False
        finally:
            connection.close()

    async def work(self, threads):
        while not self.soak.is_over:
            await asyncio.get_running_loop().run_in_executor(threads, self.read, self.streams)
            await asyncio.sleep(0.5)

    def judge(self):
        while not self.read(False):
            pass
        rows = f"select id from freight.orders where origin = 'Soak' and customer_id = '{self.party}'"
        made, faults = set(self.soak.rig.sql(rows)), self.soak.faults
        faults["changes that a follower missed"] += len(made - self.heard)
        faults["changes of others that a follower heard"] += len(self.heard - made)
        faults["followers that were reset, or heard nothing"] += bool(self.resets) or not self.heard
        self.soak.counts["changes followed"] += len(self.heard)

"""One user with several orgs, who does all that could hurt another tenant."""

import itertools
import subprocess
import threading
import time
from collections import Counter, defaultdict

import files
from client import mailed_token

EMAIL, PASSWORD = "stranger@mail.example", "long enough"
ORGS = [f"strange-{n}" for n in range(6)]
# The operator has let one org have many members, so that a change of their role holds its lock for long.
HOLDERS = """
insert into core.org_limits select id, 'members', null from core.orgs where slug = 'strange-0';
with people as (
  insert into core.users (email, name) select n || '@holder.example', 'H' from generate_series(1, {count}) n returning *
) insert into core.members (org_id, user_id, audience, name, email)
select o.id, p.id, 'staff', 'H', p.email from people p, core.orgs o where slug = 'strange-0';
insert into core.member_roles select org_id, id, '{role}', 'staff' from core.members where name = 'H';
analyze"""

COSTLY_PAGES = {
    "deep": [{"type": "html", "props": {"html": "<div>" * 4000}}] * 48,
    "long": [{"type": "list", "props": {"items": [0] * 250_000}}],
}


class Stranger:
    def __init__(self, rig, guest, mail, options):
        self.psql, self.guest, self.is_confirmed = rig.programs / "psql", guest, options.confirmed
        guest.send("POST", "/auth/sign-up", {"email": EMAIL, "password": PASSWORD}).expect(201)
        if options.confirmed:
            guest.send("POST", "/auth/verify-email", {"token": mailed_token(mail, EMAIL, "Confirm")}).expect(204)
        token = guest.send("POST", "/auth/sign-in", {"email": EMAIL, "password": PASSWORD}).expect(200)["token"]
        self.owner, self.keys, self.reports, self.orgs = guest.but(token=token), {}, {}, itertools.cycle(ORGS)
        for org in ORGS:
            self.owner.send("POST", "/orgs", {"name": org, "slug": org}).expect(201)
            owner = self.owner.but(org=org)
            self.keys[org] = owner.send("POST", "/api-keys", {"name": "k", "kind": "sync"}).expect(201)["token"]
            owner.send("POST", "/lending/reports", {"name": "book"}).expect(201)
            member = owner.send("GET", "/members").expect(200)[0]["id"]
            self.reports[org] = f"/lending/reports/book?dryRun=true&member={member}"

        first = self.owner.but(org=ORGS[0])
        self.role = first.send("POST", "/roles", {"name": "held", "permissions": []}).expect(201)["id"]
        rig.sql(HOLDERS.format(count=200 if options.quick else 2000, role=self.role))
        self.links = []
        for n in range(4):
            first.send("POST", "/invites", {"email": f"invitee{n}@mail.example"}).expect(201)
            self.links.append(mailed_token(mail, f"invitee{n}@mail.example", "Join"))
        self.invite = first.send("POST", "/invites", {"email": "victim@mail.example"}).expect(201)["id"]
        self.page = first.send("POST", "/portal/pages", {"title": "T", "slug": "t"}).expect(201)["id"]
        self.costly = [self.publish(slug, blocks) for slug, blocks in COSTLY_PAGES.items()]
        self.bombs = [(name, make(), words) for name, make, words in files.BEYOND]
        self.large_report = files.csv(20_000 if options.quick else files.ROWS, 40)
        self.counter, self.children = itertools.count(), []

    def deeds(self):
        """Each one's name, how many do it at once, what it does, and words that some answer to it must have."""

        def low(words):
            return "" if self.is_confirmed else words

        bombs = [(name, 1, lambda n=name, b=body: self.send_file(n, b), words) for name, body, words in self.bombs]
        return bombs + [
            ("long imports", 2, lambda: self.send_file("", self.large_report), "added"),
            ("imports that hang up", 1, self.hang_up, ""),
            ("uploads of one byte", 1, self.stall, ""),
            ("reporting logins", 1, self.connect, "reporting_connections"),
            ("edits of a role", 1, self.edit_role, "held"),
            ("invitees who accept", 4, self.accept, "password is required"),
            ("reads from every org", 12, lambda: self.in_turn().send("GET", "/audit?count=true&limit=1"), ""),
            ("member syncs", 1, self.sync_members, low("the limit members")),
            ("resends", 1, lambda: self.first().send("POST", f"/invites/{self.invite}/resend"), "invites a day"),
            ("large pages", 2, self.save_page, low("page_bytes")),
            ("keys", 1, lambda: self.in_turn().send("POST", "/api-keys", {"name": "k"}), low("api_keys")),
            ("files", 1, self.upload, low("file_bytes")),
            ("400 long guards", 1, self.save_guards, "characters of guards"),
            ("views of costly pages", 4, self.view, "over a limit"),
            ("forms with no part", 1, self.send_endless_form, "64 KiB"),
            ("sign-ups", 8, self.sign_up, ""),
        ]

    def first(self):
        return self.owner.but(org=ORGS[0])

    def in_turn(self):
        return self.owner.but(org=next(self.orgs))

    def publish(self, slug, blocks):
        page = self.first().send("POST", "/portal/pages", {"title": "T", "slug": slug, "blocks": blocks}).expect(201)
        self.first().send("POST", f"/portal/pages/{page['id']}/publish").expect(200)
        return f"/sites/{ORGS[0]}/pages/{slug}"

    def view(self):
        return self.first().send("GET", self.costly[next(self.counter) % len(self.costly)])

    def send_endless_form(self):
        kind = {"content-type": "multipart/form-data; boundary=B"}
        return self.in_turn().send("POST", "/freight/documents", bytes(45 * files.MIB), kind)

    def send_file(self, name, body):
        if name.startswith("MISMO"):
            return self.in_turn().send("POST", "/lending/loans/import", body)
        org = next(self.orgs)
        return self.guest.but(token=self.keys[org]).send("PUT", self.reports[org], body)

    def hang_up(self):
        org, body = next(self.orgs), self.large_report
        with self.guest.but(token=self.keys[org]).start("PUT", self.reports[org], len(body), body):
            time.sleep(1)

    def stall(self):
        """It lets go at times, so that its other uploads get a turn too."""
        stalled = [self.in_turn().start("POST", "/freight/documents?fileName=a", 1000, b"x") for _ in range(64)]
        time.sleep(3)
        for connection in stalled:
            connection.close()
        time.sleep(3)

    def connect(self):
        reply = self.in_turn().send("POST", "/reporting-logins", {"connectionLimit": 20})
        for _ in range(20 if reply.status == 201 else 0):
            command = [self.psql, "-X", reply.json["url"]]
            self.children.append(subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL))
        return reply

    def edit_role(self):
        self.has_permission = not getattr(self, "has_permission", False)
        return self.first().send("PATCH", f"/roles/{self.role}", {"permissions": ["teams.view"] * self.has_permission})

    def accept(self):
        """With no password it fails only after it has the org's lock, and so the link can be used again."""
        n = next(self.counter) % 4
        return self.guest.but(address=f"203.0.113.{n}").send("POST", "/invites/accept", {"token": self.links[n]})

    def sync_members(self):
        names = [f"m{next(self.counter)}" for _ in range(917)]
        members = [{"externalId": name, "name": name, "email": f"{name}@victim.example"} for name in names]
        return self.guest.but(token=self.keys[ORGS[1]]).send("PUT", "/sync/members", members)

    def save_page(self):
        blocks = [{"type": "text", "props": {"text": str(next(self.counter)).ljust(1_000_000, "x")}}]
        return self.first().send("PATCH", f"/portal/pages/{self.page}", {"blocks": blocks})

    def save_guards(self):
        block = {"type": "divider", "guards": [{"type": "custom", "expression": "true&&" * 80 + "true"}]}
        return self.in_turn().send("POST", "/portal/pages", {"title": "G", "slug": "g", "blocks": [block] * 400})

    def upload(self):
        return self.in_turn().send("POST", "/freight/documents?fileName=a", bytes(45 * files.MIB))

    def sign_up(self):
        account = {"email": f"s{next(self.counter)}@mail.example", "password": PASSWORD}
        return self.guest.but().send("POST", "/auth/sign-up", account)

    def run(self, stop, results):
        """Does everything at once, until `stop`. It is for a process of its own."""
        statuses, unmet = defaultdict(Counter), {name for name, *_ in self.deeds()}

        def attempt(name, deed, words):
            try:
                reply = deed()
            except OSError:
                return False
            statuses[name][reply.status if reply else "sent"] += 1
            if words in str(reply):
                unmet.discard(name)
            return not reply or reply.status < 400

        def repeat(*deed):
            while not stop.is_set():
                # Without a pause, its refused requests would use up its rate, and the rest would never run.
                stop.wait(0 if attempt(*deed) else 0.5)

        each = [(name, deed, words) for name, count, deed, words in self.deeds() for _ in range(count)]
        threads = [threading.Thread(target=repeat, args=deed) for deed in each]
        for step in [threading.Thread.start, threading.Thread.join]:
            for thread in threads:
                step(thread)
        # Its deeds crowd each other out of its own share. So one that has not met its limit yet goes on alone.
        for name, _, deed, words in self.deeds():
            for _ in range(100):
                if name in unmet:
                    attempt(name, deed, words)
        results.put((dict(statuses), sorted(unmet)))
        for child in self.children:
            child.kill()

"""the largest files within the limits, and some beyond them, each in a new server with capped memory and time"""

import io
import json
import time
import zipfile

from client import Client
from rig import Rig

MIB = 1 << 20
ROWS = 500_000
MAX_MB, MAX_SECONDS, MAX_SECONDS_TO_REFUSE = 200, 120, 5
HEADER = ["Loan Number", "Reference Number", "Borrower", "Amount", "Rate", "Status", "Closing Date"]
KINDS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


def record(n, name_length):
    return [f"L{n:09}", f"R-{n}", f"B{n} ".ljust(name_length, "x"), "300000.00", "4.25", "Processing", "2030-01-31"]


def row(cells):
    """A number is the index of a shared string."""
    shared, inline = '<c t="s"><v>{}</v></c>', '<c t="inlineStr"><is><t>{}</t></is></c>'
    return "<row>" + "".join((shared if isinstance(cell, int) else inline).format(cell) for cell in cells) + "</row>"


def workbook(rows, strings=(), styles=""):
    def link(kind, target):
        return [f'<Relationships><Relationship Id="a" Type="{KINDS}/{kind}" Target="{target}"/></Relationships>']

    parts = {
        "_rels/.rels": link("officeDocument", "xl/workbook.xml"),
        "xl/_rels/workbook.xml.rels": link("worksheet", "worksheets/a.xml"),
        "xl/workbook.xml": ['<workbook><sheets><sheet name="A" r:id="a"/></sheets></workbook>'],
        "xl/styles.xml": [f"<styleSheet>{styles}</styleSheet>"],
        "xl/sharedStrings.xml": ["<sst>", *(f"<si><t>{text}</t></si>" for text in strings), "</sst>"],
        "xl/worksheets/a.xml": ["<worksheet><sheetData>", row(HEADER), *rows, "</sheetData></worksheet>"],
    }
    with zipfile.ZipFile(whole := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, pieces in parts.items():
            archive.writestr(name, "".join(pieces))
    return whole.getvalue()


def csv(rows, name_length):
    return "\r\n".join(",".join(cells) for cells in [HEADER, *(record(n, name_length) for n in range(rows))]).encode()


def mismo(inside, start=""):
    return f"{start}<DEAL><LOANS><LOAN/></LOANS>{inside}</DEAL>".encode("cp1252")


def attributes(count):
    return "".join(f' a{n}=""' for n in range(count))


def many_parts():
    with zipfile.ZipFile(whole := io.BytesIO(), "w") as archive:
        for n in range(500_000):
            archive.writestr(str(n), "")
    return whole.getvalue()


def shared_rows():
    strings = [text for n in range(ROWS) for text in record(n, 70)[:3]]
    return workbook((row([3 * n, 3 * n + 1, 3 * n + 2, "1", "4", "Funded"]) for n in range(ROWS)), strings)


# Each has its name, how to make it, and the words of its refusal.
BEYOND = [
    ("one long shared string", lambda: workbook([row(["1", "R", 0])] * 30_000, ["x" * 32_000]), "200 characters"),
    ("a row of 99 MiB of commas", lambda: b"," * (99 * MIB), "2000 columns"),
    ("a cell of 200 MiB", lambda: workbook([row(["x" * (200 * MIB)])]), "128 KiB for a cell"),
    ("99 MiB of {},", lambda: b"[" + b"{}," * (33 * MIB) + b"{}]", "500000 rows"),
    ("MISMO: 40,000 attributes", lambda: mismo(f"<A{attributes(40_000)}/>"), "100 attributes"),
]
MORE_BEYOND = [
    ("that string in a column that is not kept", lambda: workbook([row([*"1RB14", "", "", 0])] * 30_000, ["x" * 32_000]), "400 MiB"),
    ("a quote that never closes", lambda: b'Loan Number\n"' + b"1\n" * (49 * MIB), "128 KiB for a cell"),
    ("JSON nested 99M deep", lambda: b"[" * (99 * MIB), "1 MiB for a row"),
    ("5M empty shared strings", lambda: workbook([], [""] * 5_000_000), "128 MiB"),
    ("5M styles", lambda: workbook([], styles="<cellXfs>" + "<xf/>" * 5_000_000 + "</cellXfs>"), "128 MiB"),
    ("300 MiB of comments in a style", lambda: workbook([], styles=f"<!--{'x' * 900_000}-->" * 350), "128 MiB"),
    ("500,000 parts", many_parts, "list of parts"),
    ("MISMO: 3M attributes", lambda: mismo(f"<A{attributes(100)}/>" * 30_000), "200000 attributes"),
    ("MISMO: 6M elements", lambda: mismo("<A/>" * 6_000_000), "1000000 elements"),
    ("MISMO: 25 MiB that triple", lambda: mismo("€" * (24 * MIB), "<?xml version='1.0' encoding='cp1252'?>"), "32 MiB"),
]  # fmt: skip
WITHIN = [
    ("CSV: 500,000 rows", lambda: csv(ROWS, 145), None),
    ("UTF-16: 500,000 rows", lambda: csv(ROWS, 40).decode().encode("utf-16"), None),
    ("JSON: 500,000 rows", lambda: json.dumps([dict(zip(HEADER, record(n, 25), strict=True)) for n in range(ROWS)]).encode(), None),
    ("XLSX: 1.5M shared strings", shared_rows, None),
    ("XLSX: 230,000 styles", lambda: workbook([row("1")], styles="<cellXfs>" + '<xf numFmtId="2"/>' * 230_000 + "</cellXfs>"), None),
    ("MISMO: 1M nodes", lambda: mismo(f"<A{attributes(100)}/>" * 1990 + "<A>&amp;{}</A>".format("x" * 36) * 498_000), None),
    ("MISMO: one text of 25 MiB", lambda: mismo("<PDF>" + "a\r\n" * (8 * MIB) + "</PDF>"), None),
]  # fmt: skip


def run(options, folder):
    rig, faults = Rig(options.binary, folder), []
    admin = rig.demo["accounts"]["admin"]
    report = f"/lending/reports/active-pipeline?dryRun=true&member={admin['memberId']}"
    print(f"{'File':42} {'MiB':>6} {'Status':>6} {'Seconds':>8} {'Peak MB':>8}")
    try:
        for name, make, words in WITHIN + BEYOND + MORE_BEYOND:
            rig.kill_server()
            rig.cap_memory(1024)
            body, is_mismo = make(), name.startswith("MISMO")
            client = Client(rig.port, None, admin["token"] if is_mismo else rig.demo["syncKey"], timeout=MAX_SECONDS)
            started = time.monotonic()
            reply = client.send(*(("POST", "/lending/loans/import") if is_mismo else ("PUT", report)), body)
            seconds, peak = time.monotonic() - started, rig.peak_mb() if rig.server.poll() is None else float("inf")
            print(f"{name:42} {len(body) / MIB:6.1f} {reply.status:6} {seconds:8.1f} {peak:8.0f}", flush=True)
            is_right = words in reply.json.get("detail", "") if words else reply.status in (200, 201)
            if not is_right or peak >= MAX_MB or words and seconds > MAX_SECONDS_TO_REFUSE:
                faults.append(f"{name}: {reply}")
    finally:
        rig.stop()
    return faults

"""Prints a run's figures and its ratios against the targets, and writes them as JSON and as a chart."""

import json
import statistics
from collections.abc import Iterator, Mapping
from pathlib import Path

# The least rate of each, against the baseline, PostGraphile and Postrust. Zero is no target.
HEADLINE = {"one": (0.85, 3.2, 1.8), "page": (0.9, 4, 2.2), "create": (0.8, 1.75, 0), "update": (0.7, 1.6, 0)}
COLOURS = {"baseline": "#8d99a6", "rowfence": "#0f6b5c", "postrust": "#7a6bb0", "peer": "#c9833a"}


def targets() -> Iterator[tuple[str, str, str, str, float]]:
    """What each is, its two figures, and its bound."""
    for work, bounds in HEADLINE.items():
        for rival, bound in zip(["baseline", "peer", "postrust"], bounds, strict=True):
            yield f"{work}: rate against {rival}", f"rate: {work}: rowfence", f"rate: {work}: {rival}", ">=", bound
        yield f"{work}: a key against a session", f"rate: {work}: key", f"rate: {work}: rowfence", ">=", 0.9
        yield f"{work}: p99 against peer", f"p99: {work}: rowfence", f"p99: {work}: peer", "<=", 0.5
    yield "one: with fence.identity against without", "rate: as usual", "rate: no domain", ">=", 1.1
    for rows in ["orders", "loans"]:
        yield f"page of {rows}: more data", f"rate: growth: {rows}: base", f"rate: growth: {rows}: larger", "<=", 1.5
    yield "pipeline: more data, same grants", "ms: growth: pipeline: larger", "ms: growth: pipeline: base", "<=", 1.5
    yield "deep page against the first", "rate: page: rowfence", "rate: deep page: rowfence", "<=", 1.5
    yield "loans: slowest against fastest member", "slowest loans", "fastest loans", "<=", 5
    yield "search against a page", "rate: page: rowfence", "rate: search: rowfence", "<=", 10
    yield "aggregate against plain SQL", "ms: aggregate: fenced", "ms: aggregate: plain", "<=", 1.3
    yield "p99 in a flood of sign-ins", "p99: flooded", "p99: quiet", "<=", 3
    for name in ["under load", "with sign-ins", "export"]:
        yield f"MB {name}", f"MB: {name}", "1", "<=", 50
    yield "expanded page: rate against peer", "rate: expand: rowfence", "rate: expand: peer", ">=", 3
    yield "creates: in batches of 100 against alone", "rate: creates: in batches", "rate: creates: alone", ">=", 3
    for kind in ["new", "changed"]:
        yield f"s for an import, {kind}", f"s: import of 100,000: {kind}", "1", "<=", 30
    yield "MB for an import", "MB: import of 100,000", "1", "<=", 200
    for work, bound in [("create", 0.95), ("update", 0)]:
        yield f"{work}: with the change log against without", f"ratio: {work} with the log", "1", ">=", bound
    yield "MB with 2,000 idle streams", "MB: streams", "1", "<=", 100
    queries = "queries a second: "
    yield "queries: 2,000 idle streams against 20", queries + "2000 streams", queries + "20 streams", "<=", 1.2
    yield "ms for a change to reach its stream", "ms: the slowest change to its stream", "1", "<=", 1000
    yield from large_targets()


def large_targets() -> Iterator[tuple[str, str, str, str, float]]:
    for asked in ["sort", "entityType", "entityId", "action", "userId", "createdAt"]:
        yield f"audit: {asked} against a page", f"ms: audit: {asked}", "ms: audit: page", "<=", 5
    yield "audit: count against plain SQL", "ms: audit: count", "ms: audit: plain count", "<=", 2
    yield "pipeline against plain SQL", "ms: pipeline: all", "ms: pipeline: plain", "<=", 2
    for rows in ["orders", "a customer's orders", "all loans"]:
        yield f"{rows}: by time against by default", f"ms: {rows}: by time", f"ms: {rows}: default order", "<=", 2
    indexed = "ms: search: indexed: "
    yield "indexed search with no match against a page", indexed + "no match", indexed + "page", "<=", 10
    described = "ms: role: description"
    yield "role's description: 5,000 holders against none", described, described + ", no holders", "<=", 1.5
    yield "ms for a role's permissions", "ms: role: permissions", "1", "<=", 1000
    for kind in ["new", "unchanged", "new role"]:
        whole, quarter = (f"s: member sync of {size}: {kind}" for size in ["2,000", "500"])
        yield f"s for a member sync, {kind}", whole, "1", "<=", 3
        yield f"member sync, {kind}: 2,000 against 500", whole, quarter, "<=", 5
    for kind in ["new", "unchanged"]:
        yield f"s for a report sync, {kind}", f"s: report sync of 100,000: {kind}", "1", "<=", 8


def chart(medians: Mapping[str, float]) -> str:
    bars = [(work, name, medians.get(f"rate: {work}: {name}", 0)) for work in HEADLINE for name in COLOURS]
    longest = max(rate for _, _, rate in bars) or 1
    parts = [
        '<rect width="640" height="470" fill="#fff"/><text x="10" y="20" font-weight="bold">Requests a second</text>'
    ]
    for index, (work, name, rate) in enumerate(bars):
        top, width = 36 + index * 24 + index // 4 * 14, 400 * rate / longest
        label = {"peer": "PostGraphile"}.get(name, name.capitalize())
        parts.append(
            f'<text x="10" y="{top + 15}">{work if index % 4 == 0 else ""}</text><text x="70" y="{top + 15}">{label}</text>'
        )
        parts.append(f'<rect x="165" y="{top}" width="{width:.0f}" height="20" fill="{COLOURS[name]}"/>')
        parts.append(f'<text x="{171 + width:.0f}" y="{top + 15}">{rate:,.0f}</text>')
    opening = '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 470" width="640" font-family="sans-serif" font-size="13">'
    return "\n".join([opening, *parts, "</svg>\n"])


def write(samples: Mapping[str, list[float]], about: Mapping[str, object], out: Path) -> None:
    figures = {
        name: {"median": statistics.median(all), "least": min(all), "most": max(all)} for name, all in samples.items()
    }
    for name, figure in figures.items():
        print(f"{name:48}{figure['median']:12,.2f}   from {figure['least']:,.2f} to {figure['most']:,.2f}")
    medians = {name: figure["median"] for name, figure in figures.items()} | {"1": 1.0}
    if loans := [median for name, median in medians.items() if name.startswith("ms: loans")]:
        medians |= {"slowest loans": max(loans), "fastest loans": min(loans)}

    print()
    ratios = {}
    for what, over, under, sign, bound in targets():
        if over in medians and under in medians:
            ratio = ratios[what] = medians[over] / medians[under]
            is_met = ratio >= bound if sign == ">=" else ratio <= bound
            verdict = f"{sign} {bound:<4} {'met' if is_met else 'MISSED'}" if bound else ""
            print(f"{what:48}{ratio:12.2f}   {verdict}")
    out.write_text(json.dumps({"about": about, "figures": figures, "ratios": ratios}, indent=2) + "\n")
    out.with_suffix(".svg").write_text(chart(medians))
    print(f"\nWrote {out} and {out.with_suffix('.svg').name}")

"""Prints a run's figures and its ratios against the targets, and writes them as JSON and as a chart."""

import json
import statistics
from collections.abc import Iterator, Mapping
from pathlib import Path

HEADLINE = ["one", "page", "create"]
COLOURS = {"baseline": "#8d99a6", "rowfence": "#0f6b5c", "peer": "#c9833a"}


def targets() -> Iterator[tuple[str, str, str, str, float]]:
    """What each is, its two figures, and its bound."""
    for work in HEADLINE:
        yield f"{work}: rate against the peer", f"rate: {work}: rowfence", f"rate: {work}: peer", ">=", 3
        yield f"{work}: rate against the baseline", f"rate: {work}: rowfence", f"rate: {work}: baseline", ">=", 0.7
        yield f"{work}: p99 against the peer", f"p99: {work}: rowfence", f"p99: {work}: peer", "<=", 0.5
    for rows in ["orders", "loans"]:
        yield f"page of {rows}: more data", f"rate: growth: {rows}: base", f"rate: growth: {rows}: larger", "<=", 1.5
    yield "pipeline: more data, same grants", "ms: growth: pipeline: larger", "ms: growth: pipeline: base", "<=", 1.5
    yield "deep page against the first", "rate: page: rowfence", "rate: deep page: rowfence", "<=", 1.5
    yield "loans: slowest against fastest member", "slowest loans", "fastest loans", "<=", 5
    yield "search against a page", "rate: page: rowfence", "rate: search: rowfence", "<=", 10
    largest = "ms: largest customer: "
    yield "the same, largest customer, no match", largest + "search with no match", largest + "page", "<=", 10
    yield "aggregate against plain SQL", "ms: aggregate: fenced", "ms: aggregate: plain", "<=", 1.3
    yield "p99 in a flood of sign-ins", "p99: flooded", "p99: quiet", "<=", 3
    for name in ["under load", "with sign-ins", "export"]:
        yield f"MB {name}", f"MB: {name}", "1", "<=", 50


def chart(medians: Mapping[str, float]) -> str:
    bars = [(work, name, medians.get(f"rate: {work}: {name}", 0)) for work in HEADLINE for name in COLOURS]
    longest = max(rate for _, _, rate in bars) or 1
    parts = [
        '<rect width="640" height="290" fill="#fff"/><text x="10" y="20" font-weight="bold">Requests a second</text>'
    ]
    for index, (work, name, rate) in enumerate(bars):
        top, width = 36 + index * 24 + index // 3 * 14, 400 * rate / longest
        label = {"peer": "PostGraphile"}.get(name, name.capitalize())
        parts.append(
            f'<text x="10" y="{top + 15}">{work if index % 3 == 0 else ""}</text><text x="70" y="{top + 15}">{label}</text>'
        )
        parts.append(f'<rect x="165" y="{top}" width="{width:.0f}" height="20" fill="{COLOURS[name]}"/>')
        parts.append(f'<text x="{171 + width:.0f}" y="{top + 15}">{rate:,.0f}</text>')
    opening = '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 290" width="640" font-family="sans-serif" font-size="13">'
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
            print(f"{what:48}{ratio:12.2f}   {sign} {bound:<4} {'met' if is_met else 'MISSED'}")
    out.write_text(json.dumps({"about": about, "figures": figures, "ratios": ratios}, indent=2) + "\n")
    out.with_suffix(".svg").write_text(chart(medians))
    print(f"\nWrote {out} and {out.with_suffix('.svg').name}")

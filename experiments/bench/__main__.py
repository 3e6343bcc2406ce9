"""`make bench`: prints the table of docs/performance.md, and draws error against time."""

import argparse
from pathlib import Path

import precision
import ratios
from measure import ROOT

PARTS = {
    f.__name__: f for f in (ratios.solves, ratios.mfgsolver, ratios.commands, ratios.scale, ratios.sweep, ratios.limit)
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}, precision; all by default")
parser.add_argument("--peer", type=Path, required=True, help="a Python that has mfgsolver")
arguments = parser.parse_args()
parts, peer = arguments.parts or [*PARTS, "precision"], arguments.peer.absolute()
if unknown := set(parts) - {*PARTS, "precision"}:
    parser.error(f"unknown part: {', '.join(unknown)}")

print("| work | beside | measured | aim |\n| --- | --- | --- | --- |")
for part in parts:
    for row in PARTS[part](peer) if part in PARTS else ():
        print("| " + " | ".join(row) + " |", flush=True)
if "precision" in parts:
    precision.draw(peer, ROOT / "results" / "bench" / "error_against_time.png")
    print("\nwrote results/bench/error_against_time.png")

"""Runs the parts of the benchmark that are asked for, and prints a Markdown table for each."""

import argparse
import platform
from contextlib import suppress
from pathlib import Path

from benchmark import comparison, inputs, scaling
from benchmark.measure import Bench

PARTS = {
    "twin": comparison.twin,
    "noise": comparison.noise,
    "mixed": comparison.mixed,
    "profile": scaling.profile,
    "roofline": scaling.roofline,
    "ranks": scaling.ranks,
    "iterations": scaling.iterations,
    "memory": scaling.memory,
    "large": scaling.large,
    "tables": inputs.tables,
}


def processor() -> str:
    with suppress(OSError, IndexError):
        return Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    return platform.machine()


def main() -> None:
    parts = "\n".join(f"  {name:<11} {part.__doc__}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(
        "run/bench", epilog=f"parts:\n{parts}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="all, if none is named")
    parser.add_argument("--short", action="store_true", help="small cases and few steps")
    parser.add_argument("--no-plain", action="store_true", help="leave out the peer's slow, plain solver")
    parser.add_argument("--ranks", type=int, default=2, help="2, if not given")
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"{', '.join(unknown)} is not a part. Choose from: {', '.join(PARTS)}")
    bench = Bench(Path("out/bench"), options.ranks, options.short, not options.no_plain)
    print(f"{processor()}, {options.ranks} ranks{', short mode' if options.short else ''}. Logs: {bench.folder}")
    for name in options.parts or PARTS:
        print(f"\n## {name}: {PARTS[name].__doc__}\n", flush=True)
        PARTS[name](bench)


main()

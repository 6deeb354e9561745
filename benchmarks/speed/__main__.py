"""Time `jaxtdoa.solve` beside other solvers, check that all agree, and print the figures as Markdown.

    pip install -r benchmarks/requirements.txt
    python -m benchmarks.speed [SECTION ...] [--quick]

The exit status is 1 if a contender failed or its fixes are not the others'. A goal that is missed is only reported.
"""

import argparse
import sys
from pathlib import Path

from . import machine, report
from .processes import in_new_process, measure_all
from .sections import FULL, QUICK, SECTIONS


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="tiny batches, and JAX's cache if set: only a trial")
    parser.add_argument("--plot", type=Path, help="a picture for `sizes` to draw")
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    scale = QUICK if options.quick else FULL
    sections = {name: plan(scale) for name, plan in SECTIONS.items() if name in (options.sections or SECTIONS)}

    print(f"`{' '.join([parser.prog, *sys.argv[1:]])}`\n\n{in_new_process(machine.describe)}\n")
    print("The problem is range with rate, 8 stations, float64, unless a heading says otherwise.", flush=True)
    if options.quick:
        print("\n**A quick run: its figures mean nothing.**", flush=True)
    results = measure_all((case for section in sections.values() for case in section.cases), options.quick)
    for section in sections.values():
        print(f"\n## {section.title}\n\n{section.render(results)}")
    print(f"\n## Methods and agreement\n\n{report.methods(results)}")

    if "sizes" in sections and options.plot:
        from .plot import draw  # Here, or each contender's process would load Matplotlib.

        draw(results, sections["sizes"].cases, options.plot)
    for fault in (faults := report.faults(results)):
        print(f"\n**Fault:** {fault}")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())

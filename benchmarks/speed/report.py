"""Measurements as Markdown tables."""

import math
import operator
from collections.abc import Iterable, Sequence

from .agreement import ENOUGH, TOLERANCE
from .case import Absent, Case, Measurement, Results
from .contenders import CONTENDERS, PLAIN

MIB = 2**20
NOTHING = "–"
RELATIONS = {"≥": operator.ge, ">": operator.gt, "≤": operator.le, "<": operator.lt}


def value(results: Results, case: Case, field: str = "rate") -> float:
    """Return one figure of a case, or NaN if it was not measured."""
    return getattr(results.get(case), field, math.nan)


def number(figure: float) -> str:
    """Format a figure to three significant digits."""
    if not math.isfinite(figure):
        return NOTHING
    rounded = float(f"{figure:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 1000 else f"{rounded:g}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *([*row, *[""] * (len(header) - len(row))] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def thresholds(rows: Iterable[tuple[str, float, str, float]]) -> str:
    """Each row is a name, a figure, and the relation in which it should stand to a limit."""

    def verdict(figure: float, relation: str, limit: float) -> str:
        return "not measured" if math.isnan(figure) else "yes" if RELATIONS[relation](figure, limit) else "**no**"

    cells = [(name, number(x), f"{how} {number(limit)}", verdict(x, how, limit)) for name, x, how, limit in rows]
    return table(["measure", "measured", "goal", "met"], cells)


def comparison(results: Results, cases: Sequence[Case]) -> str:
    """Tabulate the contenders on one problem."""
    plain = next(value(results, case) for case in cases if case.contender == PLAIN)

    def cells(found: Measurement | Absent) -> list[str]:
        if isinstance(found, Absent):
            return [found.reason]
        steps = math.nan if found.agreement.steps is None else found.agreement.steps
        figures = found.rate, found.rate / plain, found.first_call, found.process_peak / MIB
        added = NOTHING if math.isnan(found.call_peak) else f"{found.call_peak / MIB:.0f}"
        covariance = "yes" if found.agreement.covariance else "no"
        return [f"{found.targets:,}", *map(number, figures), added, number(steps), covariance]

    header = ["contender", "targets", "fixes/s", "× plain", "first call, s", "process peak, MiB", "a call adds, MiB"]
    return table([*header, "iterations", "covariance"], [[case.contender, *cells(results[case])] for case in cases])


def faults(results: Results) -> list[str]:
    """List the cases that failed to run, or whose fixes disagree with the others."""
    lines = []
    for case, found in results.items():
        if isinstance(found, Absent):
            lines += [f"{case}: {found.reason}"] if found.failed else []
        elif found.agreement.share < ENOUGH:
            lines.append(f"{case}: only {found.agreement.share:.1%} of its fixes agree")
    return lines


def methods(results: Results) -> str:
    """Tabulate what each contender does, and how well it agrees in its worst case."""
    rows = []
    for name, contender in CONTENDERS.items():
        own = [found for case, found in results.items() if case.contender == name]
        if checks := [found.agreement for found in own if isinstance(found, Measurement)]:
            share, worst = min(check.share for check in checks), max(check.worst for check in checks)
            rows.append([name, contender.method, f"{share:.2%}", f"{worst:.0e}"])
        elif own:
            rows.append([name, own[0].reason])
    return (
        f"{table(['contender', 'method', 'fixes that agree', 'largest difference, σ'], rows)}\n\n"
        "In every case a sample of the fixes is checked against NumPy's, run to full convergence in float64. A fix "
        f"agrees if its position and velocity are within {TOLERANCE} σ, and its covariance within {TOLERANCE:.0%}. "
        "Outside JAX, all but `ewgeo` solve TDOA as ranges with a free bias, which is equivalent.\n\n"
        "A time is the best of repeated calls, taken in turns, on inputs already in the contender's own form. A first "
        "call includes compiling and excludes imports. Memory is the host's resident memory; a process's peak "
        "includes imports and compiling. jaxtdoa's iterations are those from the start that won."
    )

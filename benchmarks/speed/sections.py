"""The sections of the benchmark: which cases each needs, and which figures it makes of them."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .case import RANGES, RATES, TDOA, Case, Results
from .contenders import (
    C_FIXED,
    COLD,
    CONTENDERS,
    GRADIENTS,
    JITTED,
    NEAR,
    NUMBA,
    NUMBA_TILED,
    NUMPY,
    OPTIMISTIX,
    PACKAGES,
    PLAIN,
    SCIPY,
    C,
)
from .report import MIB, comparison, number, table, thresholds, value
from .scene import DISTINCT, TROUBLES

OURS = (NEAR, COLD)


class Scale(NamedTuple):
    batch: int
    """The usual number of targets."""
    sizes: tuple[int, ...]
    """The sizes of the batches, each ten times the last."""

    def case(self, contender: str, stations: int = 8, **changes: Any) -> Case:
        """Return the usual batch size, or a smaller one for many stations or a slow contender."""
        batch = self.batch if stations <= 8 else self.batch // 8
        targets = min(batch, CONTENDERS[contender].most * 8 // stations)
        return Case(contender, targets, stations=stations, **changes)


FULL, QUICK = Scale(2**16, tuple(10**power for power in range(7))), Scale(200, (1, 10, 100))


class Section(NamedTuple):
    title: str
    cases: list[Case]
    """The cases, in the order of measuring. The first call is reported for a contender's first case."""
    render: Callable[[Results], str]


def _comparisons(title: str, groups: Sequence[list[Case]]) -> Section:
    def render(results: Results) -> str:
        return "\n\n".join(
            f"### {first.problem[0].upper()}{first.problem[1:]}, {first.stations} stations, {first.precision}\n\n"
            + comparison(results, [first, *rest])
            for first, *rest in groups
        )

    return Section(title, [case for group in groups for case in group], render)


def contenders(scale: Scale) -> Section:
    names = *OURS, PLAIN, NUMPY, SCIPY, OPTIMISTIX, NUMBA, NUMBA_TILED, C_FIXED, C
    return _comparisons("Contenders", [[scale.case(name) for name in names]])


def goals(scale: Scale) -> Section:
    batch = {name: scale.case(name) for name in (*OURS, PLAIN, NUMBA, NUMBA_TILED, C_FIXED, C)}
    alone = {name: Case(name, 1) for name in (*OURS, SCIPY)}

    def render(results: Results) -> str:
        def ratio(cases: dict[str, Case], ours: str, theirs: str) -> tuple[str, float]:
            name = f"{'one target: ' if cases is alone else ''}speed of {ours} ÷ {theirs}"
            return name, value(results, cases[ours]) / value(results, cases[theirs])

        rows = [
            (*ratio(batch, NEAR, PLAIN), "≥", 10),
            (*ratio(batch, COLD, PLAIN), "≥", 8),
            *[(*ratio(batch, NEAR, name), ">", 1) for name in (NUMBA, NUMBA_TILED)],
            *[(*ratio(batch, NEAR, name), "≥", 0.5) for name in (C_FIXED, C)],
            *[(*ratio(alone, name, SCIPY), ">", 1) for name in OURS],
            *[(f"first call of {name}, s", value(results, batch[name], "first_call"), "<", 5) for name in OURS],
        ]
        times = "; ".join(f"{name} {number(1e6 * value(results, case, 'seconds'))} µs" for name, case in alone.items())
        return f"{thresholds(rows)}\n\nOne target: {times}. SciPy has the near start."

    return Section("Goals", [*batch.values(), *alone.values()], render)


def sizes(scale: Scale) -> Section:
    names = *OURS, PLAIN, NUMPY, SCIPY, NUMBA, NUMBA_TILED, C
    cases = [Case(name, size) for name in names for size in scale.sizes if size <= CONTENDERS[name].most]

    def render(results: Results) -> str:
        rows = [[name, *(number(value(results, Case(name, size))) for size in scale.sizes)] for name in names]
        return table(["targets", *(f"{size:,}" for size in scale.sizes)], rows)

    return Section("Fixes a second, by batch size", cases, render)


def problems(scale: Scale) -> Section:
    double = *OURS, PLAIN, NUMPY, SCIPY, NUMBA_TILED, C, *PACKAGES
    single = NEAR, PLAIN, NUMPY, C
    plan = [
        (RANGES, "float64", double),
        (TDOA, "float64", double),
        (RATES, "float32", single),
        (RANGES, "float32", single),
        (TDOA, "float32", single),
    ]
    groups = [
        [
            scale.case(name, problem=problem, precision=precision)
            for name in names
            if problem in CONTENDERS[name].problems
        ]
        for problem, precision, names in plan
    ]
    return _comparisons("Other problems and float32", groups)


def stations(scale: Scale) -> Section:
    plan = {4: (NEAR,), 8: OURS, 400: OURS}
    groups = [[scale.case(name, count) for name in (*ours, PLAIN, C)] for count, ours in plan.items()]
    tables = _comparisons("Stations", groups)

    def render(results: Results) -> str:
        figure, rows = functools.partial(value, results), []
        for name in OURS:
            few, many = scale.case(name, 8), scale.case(name, 400)
            cost = figure(few) * few.stations / (figure(many) * many.stations)
            compiling = [figure(case, "first_call") - figure(case, "seconds") for case in (few, many)]
            rows.append((f"{name}: time for each measurement, 400 stations ÷ 8", cost, "≤", 3))
            rows.append((f"{name}: compile time, 400 stations ÷ 8", compiling[1] / compiling[0], "≤", 3))
        return f"{thresholds(rows)}\n\n{tables.render(results)}"

    return tables._replace(render=render)


def growth(scale: Scale) -> Section:
    counts = *scale.sizes[1:], 10 * scale.sizes[-1]
    batches = {name: [Case(name, count) for count in counts] for name in OURS}

    def render(results: Results) -> str:
        figure, rows, details = functools.partial(value, results), [], []
        for name, cases in batches.items():
            worst = np.max([figure(small) / figure(large) for small, large in itertools.pairwise(cases)])
            # The count shows nothing unless it saw the first batch compile.
            counting = figure(scale.case(name), "compilations") > 0
            compiled = sum(figure(case, "compilations") for case in cases) if counting else math.nan
            rows += [
                (f"{name}: time for each target when the batch grows tenfold, worst ratio", worst, "≤", 1.3),
                (f"{name}: working memory at {cases[-1].targets:,}, MiB", figure(cases[-1], "working") / MIB, "≤", 256),
                (f"{name}: compilations for {len(cases)} new batch sizes", compiled, "≤", 0),
            ]
            details += [
                [f"{name}: µs for each target", *(number(1e6 / figure(case)) for case in cases)],
                [f"{name}: working memory, MiB", *(number(np.round(figure(case, "working") / MIB)) for case in cases)],
            ]
        header = ["targets", *(f"{case.targets:,}" for case in batches[NEAR])]
        note = (
            "Working memory is the peak beyond inputs and outputs, and is measured on a CPU only. "
            f"A batch of over {DISTINCT:,} targets repeats them."
        )
        return f"{thresholds(rows)}\n\n{table(header, details)}\n\n{note}"

    return Section("Growth", [case for name in OURS for case in (scale.case(name), *batches[name])], render)


def hard(scale: Scale) -> Section:
    def render(results: Results) -> str:
        def slowing(name: str, trouble: str) -> float:
            return value(results, scale.case(name)) / value(results, scale.case(name, trouble=trouble))

        pairs = itertools.product(OURS, TROUBLES)
        return thresholds(
            (f"{name}: time with 1% {how} ÷ without", slowing(name, how), "<", 1.5) for name, how in pairs
        )

    cases = [scale.case(name, trouble=trouble) for name in OURS for trouble in (None, *TROUBLES)]
    return Section("Hard and hopeless targets", cases, render)


def gradient(scale: Scale) -> Section:
    cases = solve, low, high = [scale.case(name) for name in (JITTED, *GRADIENTS.values())]

    def render(results: Results) -> str:
        figure, steps = functools.partial(value, results), "max_steps={1} ÷ max_steps={0}".format(*GRADIENTS)
        rows = [
            *[(f"time of {case.contender} ÷ {JITTED}", figure(solve) / figure(case), "≤", 4) for case in (low, high)],
            (f"time, {steps}", figure(low) / figure(high), "≤", 1.2),
            (f"XLA's temporary buffers, {steps}", figure(high, "scratch") / figure(low, "scratch"), "≤", 1),
        ]
        details = [
            [case.contender, *map(number, (figure(case), figure(case, "first_call"), figure(case, "scratch") / MIB))]
            for case in cases
        ]
        header = [f"{solve.targets:,} targets, near start", "fixes/s", "first call, s", "temporary buffers, MiB"]
        return f"{thresholds(rows)}\n\n{table(header, details)}"

    return Section("Gradients", cases, render)


SECTIONS = {plan.__name__: plan for plan in (contenders, goals, sizes, problems, stations, growth, hard, gradient)}

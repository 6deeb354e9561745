"""The command: one row of a table for each family."""

import argparse
import sys

import jax
import numpy as np

import jaxtdoa as jt

from . import judge, models, plain


def _print_row(family: object, fix: jt.Fix, beaten: np.ndarray, rivalled: np.ndarray) -> None:
    ok, needless = np.asarray(fix.ok), (np.asarray(fix.status) == jt.Status.AMBIGUOUS) & ~rivalled & ~beaten
    rate = 2000 * (ok & (beaten | rivalled)).sum() / max(ok.sum(), 1)
    counts = f"{ok.sum()} | {(ok & beaten).sum()} | {(ok & rivalled).sum()} | {rate:.2f} | {needless.sum()}"
    print(f"| {family} | {counts} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=sys.modules[str(__package__)].__doc__)
    parser.add_argument("sweep", nargs="?", choices=("plain", "models"), help="both by default")
    parser.add_argument("--targets", type=int, help="in each family: 10,000 for plain and 3,000 for models")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--axes", type=int, choices=(2, 3), help="only these families")
    parser.add_argument("--only", nargs="+", default=[""], help="only the families with one of these in their name")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    def is_wanted(sweep: str, family: plain.Family | models.Family) -> bool:
        named = any(word in str(family) for word in options.only)
        return named and options.sweep in (None, sweep) and options.axes in (None, family.axes)

    print("| family | OK | not the best fit | unreported rival | either, in 2,000 | ambiguous, no rival found |")
    print("|---|--:|--:|--:|--:|--:|")
    for index, family in enumerate(plain.FAMILIES):
        if is_wanted("plain", family):
            rng = np.random.default_rng([options.seed, index])
            scene = plain.draw(family, options.targets or 10_000, rng)
            fix = plain.solve(family, scene)
            _print_row(family, fix, *plain.faults(fix, *plain.many_starts(family, scene, rng)))
    for family in models.FAMILIES.values():
        if is_wanted("models", family):
            scene = family.draw(options.targets or 3000, options.seed)
            fix = jt.solve(scene.model, scene.observed)
            _print_row(family, fix, *judge.faults(scene, np.asarray(fix.position), judge.many_starts(scene)))


if __name__ == "__main__":
    main()

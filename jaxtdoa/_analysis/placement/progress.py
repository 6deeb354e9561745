"""One line of progress, in plain text so that the core needs no terminal library."""

import sys

BAR = 20  # The width of the bar, in characters.


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell."""
    return sys.stderr is not None and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))


def show(step: int, steps: int, value: float) -> None:
    bar = "#" * (BAR * step // steps)
    line = f"\rplacing [{bar:<{BAR}}] {step}/{steps}, best {value:<12.6g}"
    print(line, end="\n" if step == steps else "", file=sys.stderr, flush=True)

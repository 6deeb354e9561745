"""The contenders. Each module is imported only in the process that measures it."""

from typing import NamedTuple

from ..case import RANGES, RATES, TDOA
from .contract import FIXED_STEPS, LAST_STEP

NEAR, COLD, PLAIN = "jaxtdoa, near start", "jaxtdoa, no start", "plain jit(vmap)"
NUMPY, SCIPY, OPTIMISTIX = "NumPy", "SciPy", "Optimistix"
NUMBA, NUMBA_TILED, C, C_FIXED = "Numba", "Numba, tiled", "C", f"C, {FIXED_STEPS} steps"
PACKAGES = ("ewgeo", "gnss_lib_py", "sidereon")
JITTED = "jit(solve)"
GRADIENTS = {steps: f"value and gradient, max_steps={steps}" for steps in (20, 2000)}


class Contender(NamedTuple):
    function: str
    """The `module:name` of a function that makes a `Solver` from a scene and `options`."""
    needs: str
    """The package that it needs, or `cc` for a C compiler."""
    most: int
    """The largest batch that it is given, with 8 stations."""
    method: str
    options: tuple[int, ...] = ()
    problems: tuple[str, ...] = (RATES, RANGES, TDOA)


_STOP = f"until a step is under {LAST_STEP} σ"
CONTENDERS = {
    NEAR: Contender("with_jaxtdoa:near", "jaxtdoa", 10**7, "`solve` with `initial`, outside `jit`; all of `Fix`"),
    COLD: Contender("with_jaxtdoa:cold", "jaxtdoa", 10**7, "`solve` with no `initial`, outside `jit`; all of `Fix`"),
    PLAIN: Contender(
        "with_jax:prepare", "jax", 10**5, f"`jacfwd` and `linalg.solve`, {FIXED_STEPS} Gauss-Newton steps, then `inv`"
    ),
    NUMPY: Contender("with_numpy:prepare", "numpy", 10**5, f"hand-derived Jacobians, blocks on all cores, {_STOP}"),
    SCIPY: Contender("with_scipy:prepare", "scipy", 1000, "a loop over MINPACK's `leastsq`, hand-derived Jacobian"),
    OPTIMISTIX: Contender(
        "with_optimistix:prepare", "optimistix", 10**4, "`GaussNewton` with Cholesky under `jit(vmap)`, then `inv`"
    ),
    NUMBA: Contender(
        "with_numba:prepare", "numba", 10**6, f"hand-derived, one target at a time, all cores, {_STOP}", (1,)
    ),
    NUMBA_TILED: Contender(
        "with_numba:prepare", "numba", 10**6, "the same, laid out by hand for vector instructions", (32,)
    ),
    C: Contender("with_c:prepare", "cc", 10**6, f"hand-derived, vectors, all cores, results' memory reused, {_STOP}"),
    C_FIXED: Contender("with_c:prepare", "cc", 10**6, "the same, with as many steps as plain", (FIXED_STEPS,)),
    "ewgeo": Contender("with_ewgeo:prepare", "ewgeo", 200, "a loop over `least_square`", problems=(TDOA,)),
    "gnss_lib_py": Contender(
        "with_gnss_lib_py:prepare", "gnss_lib_py", 1000, "a loop over `wls`", problems=(RANGES, TDOA)
    ),
    "sidereon": Contender(
        "with_sidereon:prepare",
        "sidereon",
        1000,
        "a loop over `locate_source`, which takes no start; influence analysis off",
        problems=(RANGES, TDOA),
    ),
    JITTED: Contender("with_jaxtdoa:jitted", "jaxtdoa", 10**5, "`solve` with `initial`, under `jit`"),
    **{
        name: Contender(
            "with_jaxtdoa:gradient",
            "jaxtdoa",
            10**5,
            "of a loss on the positions, by the observations and the stations' positions and velocities",
            (steps,),
        )
        for steps, name in GRADIENTS.items()
    },
}

"""Descending from a layout to the nearest minimum, by Levenberg-Marquardt steps on a banded system."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.linalg import get_lapack_funcs

from .links import LinkMask, Mesh, PerLink, Points, capped, price

# A loss maps the links' residuals, in sigmas, to their costs and their weights.
Loss = Callable[[PerLink], tuple[PerLink, PerLink]]

# A descent ends when a step lowers chi2 by less than this. Layouts are told apart by a thousand times as much.
_ENOUGH, _MOST_STEPS = 0.01, 60
# The layout that is reported must be exact enough for its derivative.
_EXACT, _MOST_EXACT_STEPS = 1e-11, 300
# The damping is a multiple of a typical link's weight. Its least value keeps the steps finite where the network can
# flex.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-10, 1e6

# LAPACK's banded Cholesky solver is called directly. SciPy's `solveh_banded` spends longer on its arguments than a
# small network's step takes.
(_solve_banded,) = get_lapack_funcs(["pbsv"], dtype=np.float64)


def squares(used: LinkMask | bool = True) -> Loss:
    return lambda misfit: (used * misfit**2, used * np.ones_like(misfit))


def cauchy(scale: float) -> Loss:
    """A Cauchy loss, whose scale is `scale` sigmas for a link that is too long, and twice that for one too short."""

    def loss(misfit: PerLink) -> tuple[PerLink, PerLink]:
        square = np.where(misfit > 0, scale, 2 * scale) ** 2
        return square * np.log1p(misfit**2 / square), 1 / (1 + misfit**2 / square)

    return loss


def truncated(mesh: Mesh) -> Loss:
    """The truncated quadratic loss of `Mesh.cost`."""
    return lambda misfit: (capped(misfit, mesh.credit), 1.0 * (misfit**2 < price(misfit, mesh.credit)))


def descend(mesh: Mesh, layout: Points, *losses: Loss, exact: bool = False) -> Points:
    """Minimise each loss in turn. An `exact` descent takes Newton's steps, until no digit changes."""
    layout, system = np.where(mesh.held, mesh.known, layout), _System(mesh)
    enough, steps = (_EXACT, _MOST_EXACT_STEPS) if exact else (_ENOUGH, _MOST_STEPS)
    for loss in losses:
        damping, cost = _FIRST_DAMPING, loss(mesh.misfit(layout))[0].sum() + mesh.prior_cost(layout)
        for _ in range(steps):
            trial = layout + system.step(layout, loss, damping, exact)
            gain = cost - loss(mesh.misfit(trial))[0].sum() - mesh.prior_cost(trial)
            if gain > -_EXACT:
                layout, cost = trial, cost - gain
                # A step that damping has shortened says little about how much is left to gain.
                if gain < enough and (damping < _FIRST_DAMPING / 10 or not exact):
                    break
                damping = max(damping / 10, _LEAST_DAMPING)
            elif (damping := max(damping * 10, _FIRST_DAMPING / 100)) > _MOST_DAMPING:
                break
    return layout


class _System:
    """The normal equations in LAPACK's lower band form. The band is narrow if linked stations have near numbers."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.free, self.prior_weight = mesh, ~mesh.held.ravel(), mesh.prior_weight
        self.size, axes = mesh.known.size, np.arange(mesh.known.shape[1])
        self.typical_weight = np.median(mesh.sigma) ** -2
        ends = np.maximum(mesh.first, mesh.second), np.minimum(mesh.first, mesh.second)
        late, early = (end[:, None] * len(axes) + axes for end in ends)
        self.ends = np.stack([end[:, None] * len(axes) + axes for end in (mesh.first, mesh.second)]).ravel()
        rows, columns = np.stack([late, early, late])[..., None], np.stack([late, early, early])[..., None, :]
        kept = (rows >= columns) & self.free[rows] & self.free[columns]
        self.sign = kept * np.array([1.0, 1.0, -1.0])[:, None, None, None]
        self.width = int((rows - columns).max()) + 1
        self.cells = np.where(kept, columns * self.width + rows - columns, 0).ravel()

    def step(self, layout: Points, loss: Loss, damping: float, newton: bool) -> Float[np.ndarray, "stations axes"]:
        """One damped Gauss-Newton or Newton step. It is NaN if the damped matrix is not positive definite."""
        mesh = self.mesh
        length, direction = mesh.lines(layout)
        weight = loss((mesh.length - length) / mesh.sigma)[1] / mesh.sigma**2
        tension = weight * (length - mesh.length)
        along = direction[:, :, None] * direction[:, None, :]
        blocks = weight[:, None, None] * along
        if newton:
            blocks += (tension / length)[:, None, None] * (np.eye(layout.shape[1]) - along)
        band = np.bincount(self.cells, (self.sign * blocks).ravel(), self.size * self.width).reshape(self.size, -1).T
        band[0] += self.prior_weight.ravel() + damping * self.typical_weight
        pull = tension[:, None] * direction
        slope = np.bincount(self.ends, np.concatenate([pull, -pull]).ravel(), self.size)
        slope += (self.prior_weight * (layout - mesh.known)).ravel()
        _, step, failed = _solve_banded(band, -slope * self.free, lower=1, overwrite_ab=1)
        return np.full_like(layout, np.nan) if failed else step.reshape(layout.shape)

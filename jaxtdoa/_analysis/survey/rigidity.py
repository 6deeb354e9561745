"""The rigidity of the network: the rigidity matrix, its null space and covariance, and the stress test for folds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from .links import CoordinateMask, LinkMask, Mesh, Points, StationMask

# An eigenvalue of RᵀR below this is a flex. R's rows are unit vectors, so rounding leaves about 1e-14.
_NO_STIFFNESS = 1e-10
# A station takes part in a unit null vector if the squares of its components sum to more than this.
_NO_SHARE = 1e-10
# A singular value of the stress matrices below this is zero. Their entries are about 1.
_NO_STRESS = 1e-7
# This many random errors measure a standard deviation to a tenth.
_DRAWS = 64
# The second-order shift grows as the square of an error, so its spread is taken from errors of twice the size.
_FAR_OUT = 2.0
# That shift is left out where it would add less than this fraction to a station's variance.
_NEGLIGIBLE = 0.1


class Stiffness(NamedTuple):
    """How firmly the links hold the stations, to first order."""

    covariance: Float[np.ndarray, "coordinates coordinates"]
    """The coordinates' covariance. It is zero for a held coordinate, and has no meaning for a station that flexes."""
    draws: Float[np.ndarray, "draws stations axes"]
    """Random errors with that covariance."""
    flexing: StationMask
    rank: int
    """How many combinations of the free coordinates are determined."""


def rigidity_matrix(mesh: Mesh, layout: Points) -> csr_array:
    """The rigidity matrix R: the derivative of each link's length with respect to each coordinate."""
    direction, axes = mesh.lines(layout)[1], layout.shape[1]
    columns = np.column_stack([end[:, None] * axes + np.arange(axes) for end in (mesh.first, mesh.second)])
    starts = np.arange(len(direction) + 1) * 2 * axes
    values = np.column_stack([direction, -direction]).ravel()
    return csr_array((values, columns.ravel(), starts), shape=(len(direction), layout.size))


def stiffness(mesh: Mesh, layout: Points, used: LinkMask) -> Stiffness:
    """Find the covariance and the flexes. The rank comes from the geometry alone, so no sigma can pass for a flex."""
    free = np.flatnonzero(~mesh.held.ravel())
    rows, prior = rigidity_matrix(mesh, layout)[np.flatnonzero(used)][:, free], mesh.prior_weight.ravel()[free]
    values, vectors = np.linalg.eigh((rows.T @ rows).toarray() + np.diag(1.0 * (prior > 0)))
    flexes, firm = vectors[:, values < _NO_STIFFNESS], vectors[:, values >= _NO_STIFFNESS]
    normal = (rows.T @ (rows * mesh.sigma[used, None] ** -2)).toarray() + np.diag(prior)
    values, vectors = np.linalg.eigh(firm.T @ normal @ firm)
    root = firm @ vectors / np.sqrt(np.maximum(values, np.finfo(float).eps * values.max(initial=0)))
    covariance, share = np.zeros((layout.size, layout.size)), np.zeros(layout.size)
    covariance[np.ix_(free, free)], share[free] = root @ root.T, (flexes**2).sum(1)
    draws = np.zeros((_DRAWS, layout.size))
    draws[:, free] = np.random.default_rng(0).normal(size=(_DRAWS, root.shape[1])) @ root.T
    return Stiffness(
        covariance, draws.reshape(-1, *layout.shape), share.reshape(layout.shape).sum(1) > _NO_SHARE, firm.shape[1]
    )


def curved_covariance(
    mesh: Mesh, layout: Points, used: LinkMask, firm: Stiffness
) -> Float[np.ndarray, "coordinates coordinates"]:
    """The covariance with a second-order term, for weakly braced stations whose errors lie on arcs and not on lines."""
    length, direction = mesh.lines(layout)
    rows, weight = rigidity_matrix(mesh, layout), used / mesh.sigma**2
    pulls = []
    for error in firm.draws:
        apart = error[mesh.first] - error[mesh.second]
        across = (apart**2).sum(1) - (apart * direction).sum(1) ** 2
        pulls.append(rows.T @ (weight * across / (2 * np.hypot(length, mesh.sigma))))
    shifts = (_FAR_OUT * np.array(pulls) @ firm.covariance).reshape(firm.draws.shape)
    information = np.linalg.pinv(own_blocks(firm.covariance, layout), hermitian=True)
    matters = np.einsum("dia,iab,dib->i", shifts, information, shifts) > _NEGLIGIBLE * _DRAWS
    shifts = (shifts * matters[:, None]).reshape(_DRAWS, -1)
    return firm.covariance + shifts.T @ shifts / _DRAWS


def own_blocks(
    covariance: Float[np.ndarray, "coordinates coordinates"], layout: Points
) -> Float[np.ndarray, "stations axes axes"]:
    """Each station's own covariance."""
    return np.einsum("iaib->iab", covariance.reshape(layout.shape * 2))


def unbraced(mesh: Mesh, used: LinkMask, pinned: CoordinateMask, random: np.random.Generator) -> StationMask:
    """The stations that these links are too few to hold in one place, wherever the stations may be.

    A stress is a tension in each link that balances at every free coordinate. Two layouts in general position with the
    same lengths have the same stresses, so they differ only within the null space of the stress matrix. This is the
    test of generic global rigidity. It is made on a random layout, and needs no search to find the other one.
    """
    count = len(mesh.known)
    first, second = mesh.pairs(used)
    generic = mesh._replace(first=first, second=second, sigma=np.ones(len(first)))
    layout = random.normal(size=mesh.known.shape)
    rows = rigidity_matrix(generic, layout)[:, np.flatnonzero(~pinned.ravel())]
    inverse = np.linalg.pinv((rows.T @ rows).toarray(), _NO_STIFFNESS, hermitian=True)
    tensions = random.normal(size=(len(first), 2))
    for _ in range(2):  # The second pass takes off the rounding of the first.
        tensions -= rows @ (inverse @ (rows.T @ tensions))
    matrices = np.zeros((2, count, count))
    matrices[:, first, second] = matrices[:, second, first] = -tensions.T / generic.lines(layout)[0]
    matrices[:, np.arange(count), np.arange(count)] = -matrices.sum(2)
    share = np.zeros(count)
    for free in np.unique(~pinned.T, axis=0):
        if free.any():
            _, values, vectors = np.linalg.svd(np.concatenate(matrices[:, free][:, :, free]), full_matrices=False)
            share[free] += (vectors[values < _NO_STRESS] ** 2).sum(0)
    return share > _NO_SHARE

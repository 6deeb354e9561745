"""Moves that escape a local minimum: putting a station elsewhere, mirroring a part, or leaving another link out.

Each is a shift of the stations. The search tries them to find a better layout, and to find rivals to the best.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .descent import descend, squares
from .links import LONG_PRICE, LinkMask, Mesh, Points, capped
from .rigidity import rigidity_matrix, stiffness

# A move is first judged with the other stations held. In a descent they would give way, so its residuals are divided by
# this.
_GIVE = 3.0
# A move that still costs more than about three reflections is not worth a descent.
_HOPELESS = 3.5 * LONG_PRICE
# Each station is tried at this many intersections of its ranges, and each is judged by at most this many links.
_CROSSINGS, _MOST_LINKS = 32, 24
# The number of random mirrors for each station, their greatest total, and the most mirrored parts that get a descent.
_MIRRORS, _MOST_MIRRORS, _MOST_PARTS = 15, 1500, 24
# A link ties a part to the rest if mirroring would change it by this many sigmas. Both values are tried, because a
# weakly braced network can absorb the larger.
_TIES = (8.0, 40.0)
# For each link that was left out, this many others are considered in its place, and this many of them get a descent.
_SUSPECTS, _SWAPS = 32, 4
# The linear model is rough for a large error, so a suspect need explain only this share of it.
_TRUSTED_SHARE = 0.7
# The network is bent along this many of its least certain directions, by this many sigmas.
_BENDS, _BEND_SIGMAS = 3, 5.0


def moved_stations(mesh: Mesh, layout: Points, random: np.random.Generator) -> Iterator[Points]:
    """The shifts that each move one station to another place where some of its ranges intersect."""
    count, axes = layout.shape
    links, neighbours = _neighbours(mesh, random)
    real = (links >= 0)[:, None]
    centres, length, sigma = layout[neighbours][:, None], mesh.length[links][:, None], mesh.sigma[links][:, None]
    prior = 1 / (mesh.known_sigma**2 + (np.median(mesh.sigma) / _GIVE) ** 2)[:, None]

    def misfits(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        line = places[:, :, None] - centres
        apart = np.maximum(np.sqrt(np.einsum("stla,stla->stl", line, line)), 1e-9 * sigma)
        return (length - apart) / sigma, line / (apart * sigma)[..., None]

    def step(places: np.ndarray, chosen: np.ndarray | None) -> np.ndarray:
        misfit, slope = misfits(places)
        weight = real / (1 + misfit**2 / LONG_PRICE) if chosen is None else real & chosen
        weighted = np.swapaxes(slope * weight[..., None], -1, -2)
        normal = weighted @ slope + (prior + 1e-3 * np.median(mesh.sigma) ** -2)[..., None] * np.eye(axes)
        pull = weighted @ misfit[..., None] + (prior * (mesh.known[:, None] - places))[..., None]
        return places + np.linalg.solve(normal, pull)[..., 0]

    def cost(places: np.ndarray) -> np.ndarray:
        own = (real * capped(misfits(places)[0] / _GIVE, mesh.credit[links][:, None])).sum(-1)
        return own + (prior * (places - mesh.known[:, None]) ** 2).sum(-1) / _GIVE**2

    order = np.where(real, random.random((count, _CROSSINGS, links.shape[1])), np.inf).argsort(-1).argsort(-1)
    chosen = order < np.maximum(axes - mesh.held.sum(1), 1)[:, None, None]
    places = layout[:, None] + np.median(np.abs(mesh.length)) * random.normal(size=(count, _CROSSINGS, axes))
    for subset in [chosen] * 8 + [None] * 3:
        places = step(places, subset)
    rise = cost(places) - cost(layout[:, None])
    reach, taken, moves = 2 * _GIVE * np.median(mesh.sigma), layout, []
    for _ in range(2):  # The best two places that are not the present one.
        rise = np.where(np.linalg.norm(places - taken[:, None], axis=-1) < reach, np.inf, rise)
        taken = places[np.arange(count), rise.argmin(1)]
        moves += [(least, at, taken[at]) for at, least in enumerate(rise.min(1)) if least < _HOPELESS]
    for _, station, place in sorted(moves, key=lambda move: move[0]):
        yield np.where(np.arange(count)[:, None] == station, place - layout, 0)


def mirrored_parts(mesh: Mesh, layout: Points, random: np.random.Generator) -> Iterator[Points]:
    """The shifts that each mirror a group of stations, in a line or plane near all its ties to the rest."""
    count, used = len(layout), mesh.fitting(layout)
    length, now = mesh.lines(layout)[0], capped(mesh.misfit(layout) / _GIVE, mesh.credit)
    prior = 1 / (mesh.known_sigma**2 + np.median(mesh.sigma) ** 2) / _GIVE**2
    points, normals = _mirrors(mesh, layout, random)
    parts: dict[bytes, tuple[float, Points]] = {}
    for batch in np.array_split(np.arange(len(points)), 1 + len(points) * len(length) // 2**20):
        height = normals[batch] @ layout.T - (normals * points).sum(1)[batch, None]
        shift = -2 * height[..., None] * normals[batch, None]
        across = np.sqrt(np.maximum(length**2 + 4 * height[:, mesh.first] * height[:, mesh.second], 0))
        change = capped((mesh.length - across) / mesh.sigma / _GIVE, mesh.credit) - now
        own = (prior * shift * (shift + 2 * (layout - mesh.known))).sum(-1)
        first, second = (end + count * np.arange(len(batch))[:, None] for end in (mesh.first, mesh.second))
        for least in _TIES:
            ties = used & (np.abs(across - length) > least * mesh.sigma)
            graph = coo_array((np.ones(ties.sum()), (first[ties], second[ties])), shape=(own.size, own.size))
            number, part = connected_components(graph, directed=False)
            cut = part[first] != part[second]
            rise = np.bincount(part, own.ravel())
            for end in (first, second):
                rise += np.bincount(part[end[cut]], change[cut], number)
            mirror = np.unique(part, return_index=True)[1] // count
            # Where no position is known, mirroring the larger part gives the same shape as mirroring the smaller.
            size, most = np.bincount(part), count if mesh.given.any() else count // 2
            for each in np.flatnonzero((size > 1) & (size <= most) & (rise < _HOPELESS)):
                members = part.reshape(-1, count)[mirror[each]] == each
                if rise[each] < parts.get(members.tobytes(), (np.inf,))[0]:
                    parts[members.tobytes()] = rise[each], shift[mirror[each]] * members[:, None]
    ranked = [shift for _, shift in sorted(parts.values(), key=lambda each: each[0])]
    yield from [shift for shift in ranked if np.abs(shift).max() > _TIES[0] * np.median(mesh.sigma)][:_MOST_PARTS]
    if mesh.given.any():
        yield -2 * ((layout - points[0]) @ normals[0])[:, None] * normals[0]


def other_links(mesh: Mesh, layout: Points, margin: float) -> Iterator[Points]:
    """The shifts from leaving out a doubtful link, from taking one back in place of another, and from bending."""
    used = mesh.fitting(layout)
    covariance = stiffness(mesh, layout, used).covariance
    rows = rigidity_matrix(mesh, layout) * (1 / mesh.sigma[:, None])
    rows = rows.tocsr()
    chunks = np.array_split(np.arange(len(used)), 1 + len(used) * layout.size // 2**22)
    leverage = np.concatenate([(rows[chunk] * (rows[chunk] @ covariance)).sum(1) for chunk in chunks])
    misfit = mesh.misfit(layout)

    def without(link: int, kept: LinkMask, start: Points) -> Points:
        return descend(mesh, start, squares(kept & (np.arange(len(kept)) != link))) - layout

    # What leaving a link out gains in chi2 is the square of its studentised residual.
    gain = np.where(used & (misfit > 0), misfit**2 / np.maximum(1 - leverage, 1e-6), 0)
    stays_out = gain / np.maximum(1 - leverage, 1e-6) > LONG_PRICE
    for link in np.argsort(-gain)[: np.count_nonzero(gain > LONG_PRICE - margin)]:
        if stays_out[link]:
            yield without(link, used, layout)
    for link in np.flatnonzero(~used)[: len(layout)]:
        # The linear model gives the residuals with this link taken back, and the gain from then leaving out each other
        # link.
        shared, spread = rows @ (covariance @ rows[[link]].toarray()[0]), 1 + leverage[link]
        after = misfit - shared * misfit[link] / spread
        redundancy = np.maximum(1 - leverage + shared**2 / spread, 1e-6)
        gain = np.where(used, after**2 / redundancy, 0)
        kept, rise = used | (np.arange(len(used)) == link), misfit[link] ** 2 / spread
        if rise < _HOPELESS:
            yield without(-1, kept, layout)
        suspects = np.argsort(-gain)[:_SUSPECTS]
        suspects = suspects[gain[suspects] > _TRUSTED_SHARE * rise - margin]
        # Many suspects gain equally. They differ in whether they would be too long, and in which other links then fit
        # again.
        response = rows[suspects] @ covariance @ rows.T - np.outer(shared[suspects], shared) / spread
        costs = capped(after + response * (after / redundancy)[suspects, None], mesh.credit).sum(1)
        yield from (without(other, kept, layout) for other in suspects[np.argsort(costs)[:_SWAPS]])
    variances, ways = np.linalg.eigh(covariance)
    for variance, way in zip(variances[-_BENDS:], ways.T[-_BENDS:]):
        size = min(_BEND_SIGMAS * np.sqrt(max(variance, 0)), np.abs(mesh.length).max())
        yield from (sign * size * way.reshape(layout.shape) for sign in (1, -1))


def _neighbours(
    mesh: Mesh, random: np.random.Generator
) -> tuple[Int[np.ndarray, "stations most"], Int[np.ndarray, "stations most"]]:
    """Some of each station's links in random order, padded with -1, and the stations at their other ends."""
    own, other = np.concatenate([mesh.first, mesh.second]), np.concatenate([mesh.second, mesh.first])
    order = np.lexsort((random.random(len(own)), own))
    place = np.arange(len(own)) - np.searchsorted(own[order], own[order])
    order, place = order[place < _MOST_LINKS], place[place < _MOST_LINKS]
    links = np.full((len(mesh.known), place.max() + 1), -1)
    neighbours = np.broadcast_to(np.arange(len(links))[:, None], links.shape).copy()
    links[own[order], place], neighbours[own[order], place] = order % len(mesh.first), other[order]
    return links, neighbours


def _mirrors(
    mesh: Mesh, layout: Points, random: np.random.Generator
) -> tuple[Float[np.ndarray, "mirrors axes"], Float[np.ndarray, "mirrors axes"]]:
    """A point on each mirror, and its normal.

    The first mirror is fitted to the known stations. The others are random, and pass through neighbouring stations.
    """
    count, axes = layout.shape
    links, neighbours = _neighbours(mesh, random)
    centre = random.integers(count, size=min(_MIRRORS * count, _MOST_MIRRORS))
    degree = np.maximum((links >= 0).sum(1), 1)[centre, None]
    corners = layout[neighbours[centre[:, None], (random.integers(degree) + np.arange(axes)) % degree]]
    corners[::2, 0] = layout[centre[::2]]
    levelled = axes == 3 and mesh.given[:, 2].any()
    if levelled:  # A vertical mirror keeps every height.
        upright = random.random(len(centre)) < mesh.given[:, 2].mean()
        corners[upright, 2] = corners[upright, 0] + [0, 0, 1]
    points = corners.mean(1)
    normals = np.linalg.svd(corners - points[:, None])[2][:, -1]
    placed = mesh.given.all(1) if mesh.given.all(1).any() else mesh.given.any(1)
    if placed.any():
        weight = 1 / (mesh.known_sigma[placed].min(1) ** 2 + np.median(mesh.sigma) ** 2)
        points[0] = np.average(layout[placed], 0, weight)
        arms = layout[placed] - points[0]
        scatter = (arms.T * weight) @ arms
        if levelled and (mesh.given[:, 2] & ~placed).any():
            scatter[2, 2] += np.trace(scatter)
        normals[0] = np.linalg.eigh(scatter)[1][:, 0]
    return points, normals

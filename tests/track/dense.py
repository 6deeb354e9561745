"""The cost of a track under any linear motion, written out densely for SciPy. It shares no code with the package."""

import numpy as np
from scipy import linalg, optimize

from tests import reference


def discretised(rates, density, dt):
    """F, Q and the integral of F for ds = rates s dt + dW, by Van Loan's matrix exponential."""
    size, zero = len(rates), np.zeros_like(rates)
    both = linalg.expm(np.block([[-rates, density], [zero, rates.T]]) * dt)
    transition = both[size:, size:].T
    integral = linalg.expm(np.block([[rates, np.eye(size)], [zero, zero]]) * dt)[:size, size:]
    return transition, transition @ both[:size, size:], integral


def chain(levels, order, decay=0.0):
    """Rates and density of position and its derivatives, of which the last wanders, and the velocity decays."""
    levels, last = np.asarray(levels, float), np.diag(np.arange(order) == order - 1)
    rates = np.eye(order, k=1) - decay * np.diag(np.arange(order) == 1)
    return np.kron(rates, np.eye(len(levels))), np.kron(last, np.diag(levels**2))


def with_clock(process, bias, drift):
    return linalg.block_diag(process[0], [[0, 1], [0, 0]]), linalg.block_diag(process[1], bias**2, drift**2)


def steps(process, time, control=None):
    """F, Q and the control's push for each step."""
    transition, noise, integral = map(np.array, zip(*(discretised(*process, dt) for dt in np.diff(time))))
    if control is None:
        return transition, noise, np.zeros(transition.shape[:2])
    axes = control.shape[-1]
    return transition, noise, np.einsum("kij,kj->ki", integral[:, :, axes : 2 * axes], control[:-1])


def draw(rng, steps, first):
    states = [np.asarray(first, float)]
    for transition, noise, push in zip(*steps):
        states.append(rng.multivariate_normal(transition @ states[-1] + push, noise, method="eigh"))
    return np.array(states)


def pseudoranges(stations, states, clock):
    """With a clock, the bias is the last state but one."""
    return reference.ranges(stations, states[:, : stations.shape[1]]) + (states[:, -2:-1] if clock else 0)


def fit(stations, observed, sigma, steps, start, clock=False):
    """The states, each epoch's covariance, and the log likelihood by Laplace's method under a flat prior."""
    (transition, noise, push), (count, size), axes = steps, start.shape, stations.shape[1]
    roots, heard = np.linalg.inv(np.linalg.cholesky(noise)), ~np.isnan(observed)

    def residuals(flat):
        x = flat.reshape(count, size)
        misses = x[1:] - np.einsum("kij,kj->ki", transition, x[:-1]) - push
        own = (pseudoranges(stations, x, clock) - observed)[heard] / sigma
        return np.concatenate([own, np.einsum("kij,kj->ki", roots, misses).ravel()])

    def jacobian(flat):
        lines = flat.reshape(count, size)[:, None, :axes] - stations
        rows = np.zeros((*observed.shape, size))
        rows[..., :axes] = lines / np.linalg.norm(lines, axis=-1, keepdims=True)
        rows[..., -2] += clock
        before, after = linalg.block_diag(*(-roots @ transition)), linalg.block_diag(*roots)
        motion = np.pad(before, ((0, 0), (0, size))) + np.pad(after, ((0, 0), (size, 0)))
        return np.vstack([linalg.block_diag(*rows)[heard.ravel()] / sigma, motion])

    found = optimize.least_squares(residuals, start.ravel(), jacobian, method="lm", xtol=1e-13, ftol=1e-13)
    upper = np.linalg.qr(jacobian(found.x), "r")
    inverse = linalg.solve_triangular(upper, np.eye(len(upper))).reshape(count, size, -1)
    deviance = 2 * found.cost + 2 * np.log(np.abs(np.diag(upper))).sum() + np.linalg.slogdet(noise)[1].sum()
    deviance += heard.sum() * np.log(2 * np.pi * sigma**2) - size * np.log(2 * np.pi)
    return found.x.reshape(count, size), inverse @ inverse.swapaxes(1, 2), -deviance / 2

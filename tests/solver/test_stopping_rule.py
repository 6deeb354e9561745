"""A model with no closed form ends its search early only while all starts agree on one sharp minimum."""

import numpy as np

import jaxtdoa as jt
from jaxtdoa._solver import search


def distance(target, station):
    return ((target.position - station.position) ** 2).sum() ** 0.5


def test_only_a_sharp_good_fit_on_which_all_starts_agree_gets_fewer_starts(monkeypatch):
    minimise, rank = search.minimise, search.rank

    def counting(within, ranking, new, has_run_off):
        """Count the starts in the best fit's `steps`, which no decision reads."""
        ranked = rank(within, ranking, new, has_run_off)
        return ranked._replace(best=ranked.best._replace(steps=ranking.best.steps + new.steps))

    def one_step(*arguments):
        new, stragglers = minimise(*arguments)
        return new._replace(steps=arguments[-2].astype(new.steps.dtype)), stragglers

    monkeypatch.setattr(search, "minimise", one_step)
    monkeypatch.setattr(search, "rank", counting)
    angle = np.arange(7) * 2 * np.pi / 7
    ring = 100 * np.column_stack([np.cos(angle), np.sin(angle)])
    stations = np.stack([ring, ring, ring, ring * [1, 1e-5]])
    ranges = np.linalg.norm(stations - [10, 30], axis=-1)
    ranges[2, 0] += 5
    sigma = np.array([0.1, 3, 0.1, 0.1])[:, None]
    fix = jt.solve(jt.Model(jt.Stations(stations), [jt.Custom(distance, sigma)]), [ranges])
    assert fix.status.tolist() == [jt.Status.OK, jt.Status.OK, jt.Status.POOR_FIT, jt.Status.AMBIGUOUS]
    assert fix.steps.tolist() == [12, 32, 96, 32]

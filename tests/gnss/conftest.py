import warnings

import numpy as np
import pytest

from jaxtdoa import gnss

from . import writers
from .sky import Scene


@pytest.fixture(scope="session")
def scene():
    return Scene()


@pytest.fixture
def read(tmp_path, scene):
    """Reads texts or bytes as files. The navigation is the scene's by default. `read.notes` has the notes."""

    def save(role, contents):
        contents = contents if isinstance(contents, list) else [contents]
        paths = [tmp_path / f"{role}{number}" for number in range(len(contents))]
        for path, content in zip(paths, contents):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return paths

    def read(observations, navigation=None, **options):
        navigation = writers.navigation(scene.satellites) if navigation is None else navigation
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = gnss.read(save("rover", observations), save("orbits", navigation), **options)
        assert [note.message for note in caught if note.category is not UserWarning] == []
        read.notes = "\n".join(str(note.message) for note in caught)
        return table

    return read


@pytest.fixture
def plain(read, scene):
    return read(writers.observations(scene))


@pytest.fixture
def check():
    """Asserts that a table has the scene's satellites, at their true places and distances."""

    def check(table, scene, systems="GRECJ", band=None, without=()):
        satellites = {one.name: one for one in scene.satellites if one.name[0] in systems}
        names = sorted(satellites.keys() - {"G32", *without})
        assert table["epoch"].n_unique() == len(scene.tags)
        for epoch, rows in enumerate(table.partition_by("epoch")):
            rows = rows.sort("station")
            assert rows["station"].to_list() == names
            signals = [scene.signal(epoch, satellites[name], band) for name in names]
            np.testing.assert_allclose(rows["x", "y", "z"], [one.position for one in signals], rtol=0, atol=0.005)
            np.testing.assert_allclose(rows["ionosphere"], [one.ionosphere for one in signals], rtol=0, atol=0.002)
            # The two models of the troposphere differ by this much.
            np.testing.assert_allclose(rows["range"], [one.range for one in signals], rtol=0, atol=0.04)
            if "range_rate" in rows.columns:
                offset = rows["x", "y", "z"].to_numpy() - scene.position(epoch)
                closing = (offset * (rows["vx", "vy", "vz"].to_numpy() - scene.velocity)).sum(1)
                expected = closing / np.linalg.norm(offset, axis=1) + scene.drift
                # This leaves out the Earth's turn and the change in the flight time, of some mm/s each.
                np.testing.assert_allclose(rows["range_rate"], expected, rtol=0, atol=0.009)

    return check

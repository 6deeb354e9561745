"""The command on real recordings, against the errors of SciPy's `least_squares` on the same model."""

import numpy as np
import pytest

from benchmarks.recordings import FOLDER, horizontal_errors, read
from jaxtdoa._cli import main

pytestmark = pytest.mark.slow

# Median and 95th percentile of the horizontal error, as `benchmarks/recordings.py` prints them for SciPy.
REFERENCES = [
    ("gnss_static", "--earth-rotation --drift", {"position": (2.58, 2.69), "velocity": (0.00422, 0.00833)}),
    ("gnss_walk", "--earth-rotation --drift", {"position": (8.60, 9.13), "velocity": (0.15, 0.42)}),
    ("gnss_city", "--earth-rotation --loss cauchy", {"position": (14.9, 50.6)}),
    ("aircraft", "--stations stations.csv --range-sigma 30 --altitude-sigma 150", {"position": (65, 316)}),
    ("uwb", "--stations stations.csv --range-sigma 0.1", {"position": (0.089, 0.171)}),
]


@pytest.mark.parametrize(("recording", "options", "reference"), REFERENCES, ids=[name for name, *_ in REFERENCES])
def test_errors_are_within_five_percent_of_the_reference(recording, options, reference, tmp_path, monkeypatch):
    if not (FOLDER / recording).is_dir():
        pytest.skip(f"no recording in {FOLDER / recording}; set JAXTDOA_RECORDINGS")
    monkeypatch.setenv("JAXTDOA_CACHE", "")
    monkeypatch.chdir(FOLDER / recording)
    with pytest.raises(SystemExit) as stopped:
        main(["solve", "measurements.csv", "-o", str(tmp_path / "fixes.csv"), *options.split()])
    assert stopped.value.code == 0

    errors = horizontal_errors(read(tmp_path / "fixes.csv"), recording)
    assert errors["position"].max() < 10_000  # also fails on NaN, a lost fix
    for part, expected in reference.items():
        np.testing.assert_allclose(np.percentile(errors[part], [50, 95]), expected, rtol=0.05)

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent


@pytest.fixture(autouse=True)
def fully_optimised(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")


def test_sharded_targets_are_solved_where_they_lie(python):
    assert python(HERE / "sharded.py") == "checked\n"


def test_two_processes_give_the_fixes_of_one(tmp_path):
    def run(processes, name):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        script = HERE.parents[1] / "docs" / "examples" / "distributed.py"
        direct = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
        outputs = [tmp_path / f"{name}{rank}.npz" for rank in range(processes)]
        jobs = [
            subprocess.Popen([sys.executable, script, address, str(processes), str(rank), output], env=direct)
            for rank, output in enumerate(outputs)
        ]
        try:
            assert [job.wait(300) for job in jobs] == [0] * processes
        finally:
            for job in jobs:
                job.kill()
        return [np.load(output) for output in outputs]

    (alone,), (first, second) = run(1, "alone"), run(2, "together")
    # NumPy evaluates the lone process's small batch, and rounds differently.
    np.testing.assert_allclose(first["position"], alone["position"], rtol=0, atol=1e-12)
    stations = np.array([[0.0, 0], [100, 0], [0, 100], [100, 100], [50, 130]])
    for ranges, position in zip(second["ranges"][::50], second["position"][::50]):
        fit = least_squares(lambda x, r=ranges: np.linalg.norm(x - stations, axis=1) - r, [50, 50], ftol=1e-14)
        np.testing.assert_allclose(position, fit.x, atol=1e-4)

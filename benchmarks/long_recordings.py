"""The peak memory and the time of `jaxtdoa delays` on a long recording of noise from one place.

python -m benchmarks.long_recordings MINUTES CHANNELS RATE [OPTIONS OF THE COMMAND...]
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import soundfile

SPEED, RADIUS = 343.0, 25.0


def main(minutes: int, channels: int, rate: int, options: list[str]) -> None:
    rng, angle = np.random.default_rng(0), np.arange(channels) * 2 * np.pi / channels
    x, y = RADIUS * np.cos(angle), RADIUS * np.sin(angle)
    lags = np.round(np.hypot(x - 5, y - 8) / SPEED * rate).astype(int)
    source = rng.normal(0, 2000, 60 * rate)
    minute = np.column_stack([np.roll(source, lag) + rng.normal(0, 2000, len(source)) for lag in lags]).astype(np.int16)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pl.DataFrame({"x": x, "y": y}).with_row_index("channel", 1).write_csv(folder / "stations.csv")
        with soundfile.SoundFile(folder / "long.wav", "w", rate, channels, format="RF64") as sound:
            for _ in range(minutes):
                sound.write(minute)
        command = ["delays", "long.wav", "--stations", "stations.csv", "--speed", str(SPEED), "-o", "out.csv", *options]
        subprocess.run([sys.executable, "-c", "from jaxtdoa._cli import main; main()", *command], cwd=name, check=True)
        rows = pl.read_csv(folder / "out.csv")
    errors = rows["toa"].to_numpy().reshape(-1, channels) - lags / rate
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"{used.ru_maxrss / 2**10:.0f} MiB, {used.ru_utime + used.ru_stime:.0f} CPU-seconds")
    print(f"largest error of a delay: {np.ptp(errors, axis=-1).max() * rate:.2g} samples")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:4]), sys.argv[4:])

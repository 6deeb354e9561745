"""A scene as the files that receivers and phones write."""

from datetime import timedelta

import ncompress
import numpy as np

from .sky import ALPHA, BETA, FIRST_BAND, LEAP, WEEK, WEEK_START, C

# Each system's RINEX 3 signals, and the bands of `sky` that they are on.
SIGNALS = {"G": {"1C": "L1"}, "R": {"1C": "G1"}, "E": {"1X": "L1"}, "C": {"2I": "B1I"}, "J": {"1C": "L1"}}


def compress(data):
    return ncompress.compress(data)


def record(text, label):
    return f"{text:60}{label}\n"


def calendar(seconds):
    return WEEK_START + timedelta(seconds=seconds)


def types_record(system, signals, kinds="CDS"):
    codes = [kind + signal for signal in signals for kind in kinds]
    return record(f"{system}  {len(codes):3} {' '.join(codes)}", "SYS / # / OBS TYPES")


def _fields(signal, kinds):
    values = {"C": signal.pseudorange, "D": -signal.rate * signal.carrier / C, "S": signal.cn0}
    return [f"{values[kind]:14.3f}  " for kind in kinds]


def observation_header(version=3.04, signals=SIGNALS, kinds="CDS", time_system="GPS"):
    system = "M" if len(signals) > 1 else next(iter(signals))
    text = record(f"{version:9.2f}{'':11}{'OBSERVATION DATA':20}{system}", "RINEX VERSION / TYPE")
    text += record(f"{0:14.4f}" * 3, "APPROX POSITION XYZ")
    if version < 3:
        text += record(f"{len(kinds):6}" + "".join(f"{kind}1".rjust(6) for kind in kinds), "# / TYPES OF OBSERV")
    else:
        text += "".join(types_record(system, own, kinds) for system, own in signals.items())
    text += record(f"{2024:6}{2:6}{7:6}{12:6}{1:6}{40:13.7f}{time_system:>8}", "TIME OF FIRST OBS")
    return text + record("", "END OF HEADER")


def epoch_record(scene, epoch, version=3.04, signals=SIGNALS, kinds="CDS", lag=0, flag=0):
    """`lag` is how far the file's time system is behind GPS time."""
    satellites = [satellite for satellite in scene.satellites if satellite.name[0] in signals]
    date = calendar(scene.tags[epoch] - lag)
    second = date.second + date.microsecond / 1e6
    if version < 3:
        names = [satellite.name for satellite in satellites]
        text = f" {date:%y %m %d %H %M}{second:11.7f}  {flag}{len(names):3}"
        text += ("\n" + " " * 32).join("".join(names[at : at + 12]) for at in range(0, len(names), 12)) + "\n"
    else:
        text = f"> {date:%Y %m %d %H %M}{second:11.7f}  {flag}{len(satellites):3}\n"
    for satellite in satellites:
        bands = signals[satellite.name[0]].values()
        fields = [field for band in bands for field in _fields(scene.signal(epoch, satellite, band), kinds)]
        text += (satellite.name if version >= 3 else "") + "".join(fields).rstrip() + "\n"
    return text


def observations(scene, version=3.04, signals=SIGNALS, kinds="CDS", time_system="GPS", lag=0):
    epochs = (epoch_record(scene, epoch, version, signals, kinds, lag) for epoch in range(len(scene.tags)))
    return observation_header(version, signals, kinds, time_system) + "".join(epochs)


def ephemeris_record(satellite, version=3.04, free=False, week_modulus=10_000):
    """`free` writes a Galileo orbit as F/NAV has it, with the clock of E1 and E5a."""
    s, system = satellite, satellite.name[0]
    if system == "R":
        axes = np.transpose([s.position, s.velocity, s.pull]) / 1000
        numbers = [*s.clock, s.toe % 604_800, *np.column_stack([axes, [s.health, s.channel, 0]]).ravel()]
        numbers += [0, 0, 2, 0] * (version > 3.04)
        message = "FDMA"
    else:
        cuc, cus, crc, crs, cic, cis = s.harmonics
        clock = (s.clock[0] + (s.delays[0] - s.delays[1]) * free, *s.clock[1:])
        week = (WEEK + s.toe // 604_800 - 1356 * (system == "C")) % week_modulus
        second_delay = 0 if free else s.delays[1] if system in "EC" else 7
        numbers = [*clock, 7, crs, s.delta_n, s.anomaly, cuc, s.e, cus, s.root_a, s.toe % 604_800, cic]
        numbers += [s.node - (7.292115e-5 if system == "C" else 7.2921151467e-5) * (s.toe - s.toe % 604_800), cis]
        numbers += [s.inclination, crc, s.perigee, s.node_rate, s.inclination_rate]
        numbers += [(258 if free else 517) if system == "E" else 1, week, 0, 2, s.health, s.delays[0], second_delay]
        numbers += [s.toe % 604_800, {"G": 4}.get(system, 0)]
        message = {"E": "FNAV" if free else "INAV", "C": "D2" if s.name in ("C03", "C60") else "D1"}.get(system, "LNAV")
    date, cells = calendar(s.toe), [f"{number:19.12E}" for number in numbers]
    if version < 3:
        first, indent = f"{int(s.name[1:]):2} {date:%y %m %d %H %M}{date.second:5.1f}", "   "
    else:
        first, indent = f"{s.name} {date:%Y %m %d %H %M %S}", "    "
    lines = [first + "".join(cells[:3]), *(indent + "".join(cells[at : at + 4]) for at in range(3, len(cells), 4))]
    return f"> EPH {s.name} {message}\n" * (version >= 4) + "\n".join(lines) + "\n"


def navigation(satellites, version=3.04, ionosphere=(("GPSA", ALPHA), ("GPSB", BETA)), **options):
    kind = "G: GLONASS NAV DATA" if version < 3 and satellites[0].name[0] == "R" else "N: GNSS NAV DATA"
    text = record(f"{version:9.2f}{'':11}{kind:20}{'M' * (version >= 3)}", "RINEX VERSION / TYPE")
    for name, values in ionosphere if version < 4 else ():
        numbers = "".join(f"{value:12.4E}" for value in values)
        old = record(f"  {numbers}", "ION ALPHA" if name == "GPSA" else "ION BETA")
        text += old if version < 3 else record(f"{name:5}{numbers}", "IONOSPHERIC CORR")
    text += record("", "END OF HEADER")
    if version >= 4:
        cells = [f"{value:19.12E}" for value in (*ALPHA, *BETA, 0)]
        text += f"> ION G02 LNAV\n    {calendar(satellites[0].toe):%Y %m %d %H %M %S}{''.join(cells[:3])}\n"
        text += f"    {''.join(cells[3:7])}\n    {''.join(cells[7:])}\n"
    return text + "".join(ephemeris_record(satellite, version, **options) for satellite in satellites)


def raw_rows(scene, second_band=False):
    """Android's fields for each measurement. The hardware clock restarts at every epoch, as under duty cycling."""
    rows = []
    for epoch, tag in enumerate(scene.tags):
        received, hardware = (WEEK * 604_800 + round(tag)) * 10**9, 5_000_000_123 + epoch % 2
        for satellite in scene.satellites:
            system, number = satellite.name[0], int(satellite.name[1:])
            for band in [FIRST_BAND[system]] + ["L5"] * (second_band and system in "GE"):
                signal = scene.signal(epoch, satellite, band)
                flight = signal.pseudorange / C * 1e9 + 700 * (band == "L5")
                lead, period = {"C": (-14, 604_800), "R": (10_800 - LEAP, 86_400)}.get(system, (0, 604_800))
                rows.append(
                    {
                        "utcTimeMillis": 0,
                        "TimeNanos": hardware,
                        "FullBiasNanos": hardware - received,
                        "BiasNanos": 0.25,
                        "HardwareClockDiscontinuityCount": epoch,
                        "Svid": number + 192 * (system == "J"),
                        "TimeOffsetNanos": flight - round(flight) + 0.25,
                        "State": 227 if system == "R" else 16431,
                        "ReceivedSvTimeNanos": (received + lead * 10**9 - round(flight)) % (period * 10**9),
                        "ReceivedSvTimeUncertaintyNanos": 12,
                        "Cn0DbHz": signal.cn0,
                        "PseudorangeRateMetersPerSecond": signal.rate,
                        "PseudorangeRateUncertaintyMetersPerSecond": 0.05,
                        "CarrierFrequencyHz": signal.carrier,
                        "ConstellationType": " G RJCE".index(system),
                    }
                )
    return rows


def orbit_rows(scene, second_band=False):
    """The same with the orbits, clocks and ionosphere coefficients that GnssLogger can add."""
    satellites = {(" G RJCE".index(one.name[0]), int(one.name[1:])): one for one in scene.satellites}
    rows = raw_rows(scene, second_band)
    for row in rows:
        satellite, epoch = (
            satellites[row["ConstellationType"], row["Svid"] % 192],
            row["HardwareClockDiscontinuityCount"],
        )
        band = "L5" if row["CarrierFrequencyHz"] < 1.2e9 else FIRST_BAND[satellite.name[0]]
        signal = scene.signal(epoch, satellite, band)
        sent = scene.tags[epoch] - signal.range / C
        (before, early), (after, late) = satellite.at(sent - 0.5), satellite.at(sent + 0.5)
        for axis, place, speed in zip("XYZ", signal.position, after - before):
            row |= {f"SvPositionEcef{axis}Meters": place, f"SvVelocityEcef{axis}MetersPerSecond": speed}
        row["SvClockBiasMeters"] = C * ((early + late) / 2 - satellite.delay(band))
        row["SvClockDriftMetersPerSecond"] = C * (late - early)
        for name, values in (("Alpha", ALPHA), ("Beta", BETA)):
            row |= {f"Klobuchar{name}{power}": value for power, value in enumerate(values)}
    return rows


def table(rows, prefix=""):
    return "".join(prefix + ",".join(map(str, line)) + "\n" for line in [rows[0], *(row.values() for row in rows)])


def log(rows):
    header, *lines = table(rows, "Raw,").splitlines(keepends=True)
    fix = "Fix,GPS,22.0,45.0,120.0,0.0,4.2\n"
    return f"# \n# Version: v3.0.6.4 Platform: 14\n# \n# {header}# \n# Fix,Provider\n{fix}{''.join(lines)}{fix}"

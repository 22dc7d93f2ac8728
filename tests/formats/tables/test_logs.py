"""ArduPilot's, WPILib's and MDF logs, whose channels come in groups with times of their own."""

import csv
import random
import struct
from pathlib import Path

import numpy as np
import pytest

from feed_support import need
from slopeline.errors import SlopelineError
from support import cli

N = np.arange(100)
T = N / 100
KNEE = 5 + 2 * T


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ardupilot():
    need("pymavlink")
    from pymavlink.DFReader import DFFormat

    parts = []

    def define(number, name, codes, columns):
        form = DFFormat(number, name, 0, codes, columns).msg_struct
        about = number, struct.calcsize(form) + 3, name.encode(), codes.encode(), columns.encode()
        parts.append(b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", *about))
        return lambda *values: parts.append(
            bytes([0xA3, 0x95, number]) + struct.pack(form, *values)
        )

    define(128, "FMT", "BBnNZ", "Type,Length,Name,Format,Columns")
    units = define(1, "FMTU", "QBNN", "TimeUS,FmtType,UnitIds,MultIds")
    leg = define(2, "LEG", "QBfn", "TimeUS,C,knee,note")
    gps = define(3, "GPS", "QLc", "TimeUS,Lat,Spd")
    units(0, 2, b"s#--", b"F---")
    for n in N:
        for instance in 0, 1:
            leg(5_000_000 + 10_000 * n, instance, KNEE[n] * (1 + instance), b"ok")
        if n % 5 == 0:
            gps(5_000_300 + 10_000 * n, -353_000_000 + n, 7 * n)
    Path("a").write_bytes(b"".join(parts))


def wpilog():
    need("wpiutil")
    from wpiutil import DataLogWriter

    log = DataLogWriter("a")
    schemas = {"Arm": "Joint joints[2]; enum {a=1} int8 mode", "Joint": "bool on;float64 q"}
    for name, schema in schemas.items():
        log.addSchema(f"struct:{name}", "structschema", schema, 1)
    kinds = {"/leg/knee": "double", "/leg/q": "float[]", "/arm": "struct:Arm", "/say": "string"}
    knee, q, arm, say = (log.start(name, kind, "", 1) for name, kind in kinds.items())
    for n in N.tolist():
        us = 10_000 * (n + 1)
        if n == 50:  # an entry may end, and start again
            log.finish(say, us)
            log.start("/say", "string", "", us)
        log.appendDouble(knee, KNEE[n], us)
        log.appendRaw(arm, struct.pack("<?d?db", True, n, False, -n, 1), us + 7)
        log.appendString(say, "12345678", us)
        if n % 2:
            log.appendFloatArray(q, [n, 3 * n][: 1 if n == 51 else 2], us)
    log.flush()
    log.stop()


def mdf(version="4.10"):
    need("asammdf")
    from asammdf import MDF, Signal

    counts, scale = np.uint16(2 * N), {"a": 0.01, "b": 5}
    signals = [Signal(counts, T, name="knee", conversion=scale)]
    if version > "4":
        fault = {"val_0": 60, "text_0": b"fault", "default_addr": scale}
        states = {"val_0": 0, "text_0": b"off", "val_1": 1, "text_1": b"on"}
        signals += [
            Signal(counts, T, name="faulty", conversion=fault, invalidation_bits=N == 7),
            Signal(np.uint8(N % 2), T, name="state", conversion=states),
        ]
    with MDF(version=version) as file:
        file.append(signals)
        file.append([Signal(-3 * T[::5], T[::5], name="ankle")], acq_name="slow")
        file.save("a.mf4", compression=2).rename("a")


def values(got, name):
    return np.array([value for _, value in got.samples[name]], float)


def test_ardupilot_gives_what_pymavlink_gives_with_each_instance_apart(read):
    ardupilot()
    from pymavlink.DFReader import DFReader_binary

    want = {}
    with DFReader_binary("a") as log:
        while message := log.recv_match(type=["LEG", "GPS"]):
            is_leg = message.get_type() == "LEG"
            for key in ["knee"] if is_leg else ["Lat", "Spd"]:
                name = f"LEG[{message.C}].{key}" if is_leg else f"GPS.{key}"
                want.setdefault(name, []).append((message.TimeUS * 1000, getattr(message, key)))
    got = read(Path("a"))
    assert (got.samples, got.reports) == (want, [])
    assert read(Path("a"), topic="LEG").names == ("LEG[0].knee", "LEG[1].knee")
    assert read(Path("a"), topic="LEG[1]").samples == {"knee": want["LEG[1].knee"]}
    chosen = "GPS.Spd", "LEG[0].knee", "GPS.Lat"
    got = read(Path("a"), columns=chosen)
    assert (got.names, got.samples) == (chosen, {name: want[name] for name in chosen})


@pytest.mark.parametrize("damage", [b"", b"\xa3\x95\x77", b"\xa3\x95\x80\x09\0" + bytes(84)])
def test_ardupilot_goes_on_after_damage(read, damage):
    ardupilot()
    whole, content = read(Path("a"), topic="LEG[0]"), Path("a").read_bytes()
    Path("a").write_bytes(content[:2000] + damage + content[2007:])
    got = read(Path("a"), topic="LEG[0]")
    assert set(got.samples["knee"]) <= set(whole.samples["knee"])
    assert len(got.rows) >= 98
    assert "damaged bytes" in got.reports[0][1]


def test_wpilog_numbers_arrays_and_structs(read):
    wpilog()
    got = read(Path("a"))
    arm = "/arm.joints.0.q", "/arm.joints.1.q", "/arm.mode"
    assert (got.names, got.reports) == (("/leg/knee", "/leg/q.0", "/leg/q.1", *arm), [])
    assert got.samples["/leg/knee"] == [(10**7 * (n + 1), KNEE[n]) for n in N]
    assert got.samples["/arm.joints.1.q"] == [(10**7 * (n + 1) + 7000, -n) for n in N]
    np.testing.assert_array_equal(values(got, "/leg/q.1"), np.where(N == 51, np.nan, 3 * N)[1::2])
    assert read(Path("a"), topic="leg").names == got.names[:3]


@pytest.mark.parametrize("version", ["3.30", "4.10", "4.20"])
def test_mdf_signals_are_physical_and_an_invalid_one_is_missing(read, version):
    mdf(version)
    got = read(Path("a"))
    np.testing.assert_allclose(values(got, "knee"), KNEE)
    assert [t for t, _ in got.samples["ankle"]] == list(range(0, 10**9, 5 * 10**7))
    if version > "4":
        assert got.names == ("knee", "faulty", "ankle")
        want = np.where((N == 7) | (N == 30), np.nan, KNEE)
        np.testing.assert_allclose(values(got, "faulty"), want)
        assert read(Path("a"), topic="slow").names == ("ankle",)


def test_groups_are_differentiated_each_at_its_own_times():
    mdf()
    rows = list(csv.DictReader(cli("diff", "a", "--columns", "ankle,knee").stdout.splitlines()))
    for name, want in ("d1.knee", [2] * 100), ("d1.ankle", [-3] * 20):
        np.testing.assert_allclose([float(row[name]) for row in rows if row[name]], want, rtol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("write", [ardupilot, wpilog, mdf])
def test_a_cut_is_reported_and_damage_gives_rows_or_a_clear_error(read, write, capfd):
    write()
    whole, content, chance = read(Path("a")), Path("a").read_bytes(), random.Random(1)
    reports = []
    for trial in range(12):
        place, is_cut = chance.randrange(20, len(content)), trial < 4
        rest = b"" if is_cut else chance.randbytes(4) + content[place + 4 :]
        Path("a").write_bytes(content[:place] + rest)
        try:
            got = read(Path("a"))
        except SlopelineError:
            continue
        if is_cut:
            assert all(own == whole.samples[name][: len(own)] for name, own in got.samples.items())
            reports += got.reports
    assert write is mdf or any("cut off" in text for _, text in reports)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("start", "extra"),
    [(b"\xa3\x95\x80", "ardupilot"), (b"WPILOG\0", "wpilog"), (b"MDF     ", "mdf")],
)
def test_a_missing_library_is_named_with_its_extra(read, monkeypatch, start, extra):
    monkeypatch.setattr("slopeline.extras.find_spec", lambda module: None)
    Path("a").write_bytes(start)
    with pytest.raises(SlopelineError, match=f"`{extra}` extra. Run: "):
        read(Path("a"))

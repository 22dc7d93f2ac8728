"""Logs as python-can writes them, and as candump prints them."""

import numpy as np
import pytest

from can_support import DBC, EPOCH, J1939, encoder, speed
from feed_support import assert_right_or_missing, need
from slopeline import ConfigError
from slopeline.formats.tables import Request, open_table
from support import cli, read_output, robot

FIRST, SECOND = "Axis0_Encoder.Position", "Axis1_Encoder.Position"
PAGES = """BO_ 2147483904 Drive: 3 X
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" X
 SG_ Angle m0 : 15|16@0- (0.5,10) [0|0] "deg" X
 SG_ Heat m1 : 8|8@1+ (1,-40) [0|0] "C" X
"""


def write_log(path, rows=300):
    need("cantools")
    with need("can").Logger(path) as log:
        for n in range(rows):
            log(encoder(0, n / 4, EPOCH + n / 100, channel=0))
            if n % 2:
                log(encoder(1, -n / 2, EPOCH + n / 100 + 0.002, channel=0))
    return path


def test_a_log_whose_frames_are_all_refused_says_why(tmp_path):
    (dbc := tmp_path / "long.dbc").write_text('BO_ 9 M: 12 X\n SG_ A : 0|8@1+ (1,0) [0|0] "" X\n')
    with pytest.raises(ConfigError, match="is no M: it has 8 bytes, not 12"):
        slopes(write_log(tmp_path / "bus.log"), dbc=dbc)


def slopes(path, **request):
    said, found = [], {}
    request = Request(report=lambda _, message: said.append(message), **{"dbc": DBC} | request)
    with open_table(path, request) as table:
        for chunk in (chunk for chunk in table if len(chunk.values) > 1):
            rates = np.diff(chunk.values, axis=0) / np.diff(chunk.t)[:, None] * 1e9
            for k, own in zip(chunk.signal or range(len(table.names)), rates.T, strict=True):
                found.setdefault(table.names[k], []).extend(own.round(6))
    return {name: set(rates) for name, rates in found.items()}, set(filter(None, said))


@pytest.mark.parametrize("suffix", ["log", "asc", "blf", "trc", "mf4", "csv", "log.gz"])
def test_every_kind_of_log_needs_its_dbc_and_reads_with_it(suffix, tmp_path):
    path = write_log(tmp_path / f"bus.{suffix}").rename(tmp_path / "any.name")
    found, said = slopes(path)
    assert (found[FIRST], found[SECOND], said) == ({25}, {-50}, set())
    with pytest.raises(ConfigError, match=r"is a CAN log.*--dbc"):
        slopes(path, dbc=None)


@pytest.mark.parametrize("suffix", ["log", "asc", "trc", "csv"])
def test_a_damaged_line_costs_only_itself(suffix, tmp_path):
    lines = write_log(path := tmp_path / f"bus.{suffix}").read_text().splitlines()
    lines[100] = lines[100][:-9] + "?!"
    path.write_text("\n".join(lines)[:-1])
    with open_table(path, Request(dbc=DBC)) as table:
        assert 448 <= sum(len(chunk.values) for chunk in table) < 450
    assert slopes(path)[0][FIRST] == {25}


def test_diff_tune_and_run_read_one(tmp_path):
    path = write_log(tmp_path / "bus.log", 1000)
    out = read_output(cli("diff", path, "--dbc", DBC).stdout)
    assert_right_or_missing(out[f"d1.{SECOND}"], -50, at_least=500)
    assert out["t"][:2].tolist() == [EPOCH * 10**9, EPOCH * 10**9 + 10**7]
    out = read_output(cli(*robot("--source", f"{path}?dbc={DBC}", "-o", "-")).stdout)
    assert_right_or_missing(out[f"velocity.{FIRST}"], 25, at_least=900)
    noise = np.random.default_rng(1).normal(0, 1e-3, 2000)
    frames = (encoder(0, np.sin(n / 30) + noise[n]).data.hex().upper() for n in range(2000))
    path.write_text("".join(f"({n / 100:.6f}) can0 009#{f}\n" for n, f in enumerate(frames)))
    cli("tune", path, "--dbc", DBC, "--columns", FIRST, "-o", tmp_path / "kernel.yaml")
    assert "CAN log" in cli("diff", "-", input=path.read_text(), status=2).stderr


def test_candumps_screen_two_buses_and_pages(tmp_path):
    need("cantools")
    (dbc := tmp_path / "pages.dbc").write_text(PAGES, "utf-8-sig")
    lines = []
    for n in range(40):
        page = f"01 {n:02X} 00" if n % 2 else f"00 FF {255 - n:02X}"
        lines += [f" ({n / 10:010.6f})  {bus}  00000100   [3]  {page}" for bus in ("can0", "can1")]
    (path := tmp_path / "dump.txt").write_text("\n".join(lines))
    with pytest.raises(ConfigError, match="several CAN channels: can0, can1"):
        slopes(path, dbc=dbc)
    found, _ = slopes(path, dbc=dbc, topic="can1")
    assert found == {"Drive.Page": {10, -10}, "Drive.Angle": {-5}, "Drive.Heat": {10}}
    with pytest.raises(ConfigError, match=r"no frame is in .* ids 0x100"):
        slopes(path)
    path.write_text("  can0  009   [8]  00 00 00 00 00 00 00 00\n")
    with pytest.raises(ConfigError, match="has no times"):
        slopes(path)


def test_what_the_dbc_rules_out_is_missing_and_steps_are_no_times(tmp_path):
    need("cantools")
    text = 'BO_ 1 M: 2 X\n SG_ x : 0|16@1+ (0.5,0) [0|600] "" X\nVAL_ 1 x 7 "SNA" ;\n'
    (dbc := tmp_path / "a.dbc").write_text(text)
    data = ["00 00", "02 00", "07 00", "FF FF", "08 00 00", "B0 04"]
    lines = [f" ({n}.0)  can-fd.1  RX - -  001   [2]  {each}\n" for n, each in enumerate(data)]
    (path := tmp_path / "bus.txt").write_text("".join(lines))
    counters = []
    with open_table(path, Request(dbc=dbc, report=lambda name, _: counters.append(name))) as table:
        values = np.concatenate([chunk.values for chunk in table]).ravel()
    np.testing.assert_array_equal(values, [0, 1, np.nan, np.nan, 4, 600])
    assert counters == ["out_of_range", "out_of_range", "doubtful_length"]
    path.write_text("".join(f" (000.0100{n % 3})  can0  001   [2]  00 00\n" for n in range(60)))
    with pytest.raises(ConfigError, match="keep going back"):
        slopes(path, dbc=dbc)


def test_a_page_that_the_dbc_lacks_costs_no_other_signal(tmp_path):
    need("cantools")
    (dbc := tmp_path / "pages.dbc").write_text(PAGES)
    lines = (f"({n}.0) can0 00000100#{n % 2 + 1:02X}{n:02X}00\n" for n in range(20))
    (path := tmp_path / "bus.log").write_text("".join(lines))
    found, (said,) = slopes(path, dbc=dbc)
    assert found == {"Drive.Page": {1, -1}, "Drive.Heat": {1}}
    assert "page that the DBC file lacks" in said


def test_j1939_is_matched_by_pgn_and_keeps_to_one_sender(tmp_path):
    need("cantools")
    (dbc := tmp_path / "truck.dbc").write_text(J1939)
    gains = {0x18F00400: 1, 0x0CF00401: 2, 0x18FEF117: 3, 0x0CFEF100: 4, 0x18FF0117: 5}
    with need("can").Logger(path := tmp_path / "bus.log") as log:
        for n in range(20):
            for k, (frame_id, gain) in enumerate(gains.items()):
                log(speed(frame_id, gain * n, EPOCH + n + k / 10))
    found, (said,) = slopes(path, dbc=dbc)
    assert found == {"EEC1.Speed": {1}, "CCVS.Speed": {4}}
    assert "EEC1 is read from 0x00, and left out from 0x01" in said
    dbc.write_text(J1939.partition("BA_DEF_")[0])  # other extended ids must match in full
    with pytest.raises(ConfigError, match="no frame is in"):
        slopes(path, dbc=dbc)

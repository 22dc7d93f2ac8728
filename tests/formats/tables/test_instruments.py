"""Text as instruments and programs save it. `knee` rises by 2 a second, and `ankle` falls by 3."""

import gzip
import os

import numpy as np
import pytest

from slopeline.errors import SlopelineError

COUNT = 60


def rows(form, first=0, count=COUNT, rate=100):
    times = ((n, n / rate) for n in range(first, first + count))
    return "".join(
        form.format(n=n, f=n + 1, t=t, k=round(5 + 2 * t, 9), a=round(40 - 3 * t, 9)) + "\n"
        for n, t in times
    )


def tabs(text):
    return text.replace(",", "\t")


def padded(text, width=12):
    return "".join(line + "," * (width - line.count(",")) + "\n" for line in text.splitlines())


def segment(start=0.0, steps="0.010000,0.010000", names="X_Value,knee,ankle", time="09:51:40.25"):
    return (
        f",\nChannels,2,,\nSamples,30,30,\nDate,2013/02/19,2013/02/19,\nTime,{time},{time},\n"
        f"X_Dimension,Time,Time,\nX0,{start:E},{start:E},\nDelta_X,{steps},\n"
        f"***End_of_Header***,,,\n{names},Comment\n"
    )


def labview(mode, *parts, separator="Tab"):
    text = (
        f"LabVIEW Measurement,\nWriter_Version,2\nSeparator,{separator}\nDecimal_Separator,.\n"
        f"X_Columns,{mode}\nTime,09:51:39.197\n***End_of_Header***,\n" + "".join(parts)
    )
    return tabs(text) if separator == "Tab" else text


VICON = (
    "Trajectories\n100\n,,P:knee,,,P:ankle,,,\nFrame,Sub Frame,X,Y,Z,X,Y,Z\n,,mm,mm,mm,mm,mm,mm\n"
)
VICON += rows("{f},0,{k},1,2,{a},3,4")
DEVICES = "Devices\n100\n,,knee,ankle,\nFrame,Sub Frame,Fx,Fx\n,,N,N.mm\n"
DEVICES += "".join(f"{n // 5 + 1},{n % 5},{5 + n / 50},{40 - 0.03 * n:.2f}\n" for n in range(COUNT))
EVENTS = "Events\n100\nSubject,Context,Name,Time (s)\n" + "P,Left,Foot Off,1.2\n" * 30 + "\n"
MOTIVE = "Format Version,1.23,Take Name,a,Capture Frame Rate,200.0,Export Frame Rate,100.0\n\n"
QUALISYS = "NO_OF_FRAMES,60\nNO_OF_MARKERS,2\nFREQUENCY,100\nANALOG_FREQUENCY,1000\n"
QUALISYS += "TIME_STAMP,2022-06-02 12:47:37.307,15048.13\nMARKER_NAMES,knee,ankle\n"
QUALISYS += "TRAJECTORY_TYPES,Measured,Measured\n"
TRC = "PathFileType,4,(X/Y/Z),a.trc\nDataRate,CameraRate,NumFrames,NumMarkers,Units,OrigDataRate\n"
TRC += "{},250.00,60,2,mm,250.00\nFrame#,Time,knee,,,ankle,,\n,,X1,Y1,Z1,X2,Y2,Z2\n\n"
SCOPE_NOTES = ["Record Length,6.0e1,", "Sample Interval,1.0e-2,", ",,", "Source,{},", "Yzero,0.0,"]
BOTH = "knee", "ankle"
AXES = "knee.X", "ankle.X"

FILES = {
    "names lined up by tabs": (tabs("Time,,knee,,ankle\n-----\n" + rows("{t},{k},{a}")), *BOTH),
    "all lined up by tabs": (tabs("Time,knee,,,ankle\n" + rows("{t},,{k},,{a}")), *BOTH),
    "tabs that vary": (
        tabs("Time,,knee,,ankle\n" + rows("{t},,{k},{a}", 0, 9) + rows("{t},{k},,{a}", 9, 51)),
        *BOTH,
    ),
    "single quotes": ("'TIME' 'a knee' 'b'\n" + rows("{t} {k} {a}"), "a knee", "b"),
    "single quotes and commas": ("'t','a, b','c'\n" + rows("{t},{k},{a}"), "a, b", "c"),
    "rostopic on a simulated clock": (
        "%time,field.header.seq,field.header.stamp,field.knee,field.ankle\n"
        + rows("1790000000{a:.0f}{n:07},{n},{f}0000000,{k},{a}"),
        "field.knee",
        "field.ankle",
    ),
    "vicon": (VICON, "P:knee.X", "P:ankle.X"),
    "vicon, padded": (padded(VICON), "P:knee.X", "P:ankle.X"),
    "vicon's sub frames": (DEVICES, "knee.Fx", "ankle.Fx"),
    "vicon's one object": (
        "Objects\n100\n,,Angle a:a,,\nFrame,Sub Frame,RX,TX\n,,rad,mm\n" + rows("{f},0,{k},{a}"),
        "Angle a:a.RX",
        "Angle a:a.TX",
    ),
    "motive": (
        MOTIVE + ",Type,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Marker,Marker\n"
        ",Name,leg,leg,leg,leg,leg,ankle,ankle\n,ID,1,1,1,1,1,4CF0B31A,4CF0B31A\n"
        ",,Rotation,Rotation,Position,Position,Mean Marker Error,Position,Position\n"
        "Frame,Time (Seconds),X,W,X,Y,,X,Y\n" + rows("{n},{t},0,1,{k},1,0.1,{a},2"),
        "leg.Position.X",
        "ankle.X",
    ),
    "motive without labels": (
        MOTIVE + ",,Marker,Marker,Marker,Marker\n,,knee,knee,ankle,ankle\n,,1,1,2,2\n"
        ",,Position,Position,Position,Position\nFrame,Time,X,Y,X,Y\n" + rows("{n},{t},{k},1,{a},2"),
        *AXES,
    ),
    "qualisys": (tabs(QUALISYS + rows("{k},1,2,{a},3,4")), *AXES),
    "qualisys, padded": (padded(QUALISYS + rows("{k},1,2,{a},3,4")), *AXES),
    "qualisys with times": (tabs(QUALISYS + rows("{f},{t},{k},1,2,{a},3,4")), *AXES),
    "qualisys with a header": (
        tabs(
            QUALISYS + "knee X,knee Y,knee Z,ankle X,ankle Y,ankle Z,\n" + rows("{k},1,2,{a},3,4")
        ),
        "knee X",
        "ankle X",
    ),
    "trc": (tabs(TRC.format("100.00") + rows("{f},{t},{k},1,2,{a},3,4,")), *AXES),
    "trc, with its names side by side": (
        tabs(TRC.format(100).replace(",,,ankle,,", ",ankle") + rows("{f},{t},{k},1,2,{a},3,4")),
        *AXES,
    ),
    "vicon, whose rows leave out the last marker": (
        VICON.replace("ankle,,,", "ankle,,,P:toe,,,").replace("X,Y,Z\n", "X,Y,Z,X,Y,Z\n"),
        "P:knee.X",
        "P:ankle.X",
    ),
    "vicon, after its events": (EVENTS + VICON, "P:knee.X", "P:ankle.X"),
    "qualisys with two bodies": (
        tabs("BODY_NAMES,knee,ankle\n\nFrame,Time,knee X,Y,,ankle X,Y,\n")
        + tabs(rows("{f},{t},{k},1,,{a},2,")),
        "knee X",
        "ankle X",
    ),
    "qualisys's analog channels": (
        tabs(
            "NO_OF_SAMPLES,60\nFREQUENCY,100\nCHANNEL_NAMES,knee,ankle\nCHANNEL_GAIN,1,1\nFP_CAL\n"
        )
        + tabs(rows("{k},{a}")),
        *BOTH,
    ),
    "motive with names over IDs": (
        MOTIVE
        + ",,Body 1,Body 1,Body 2,Body 2\n,,A1F3,A1F3,B2E4,B2E4\n"
        + ",,Position,Error Per Marker,Position,Error Per Marker\nFrame,Time,X,,X,\n"
        + rows("{n},{t},{k},1,{a},2"),
        "Body 1.X",
        "Body 2.X",
    ),
    "keysight": ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t},{k},{a}"), "Volt", "Volt_2"),
    "trc, padded": (padded(TRC.format("100.00") + rows("{f},{t},{k},1,2,{a},3,4")), *AXES),
    "deeplabcut": (
        "fps=100\nscorer,net,net,net,net\nindividuals,a,a,b,b\nbodyparts,knee,knee,knee,knee\n"
        "coords,x,y,x,y\n" + rows("{n},{k},1,{a},2"),
        "a.knee.x",
        "b.knee.x",
    ),
    "pandas": (",knee,knee,ankle,ankle\n,X,Y,X,Y\ntime,,,,\n" + rows("{t},{k},1,{a},2"), *AXES),
    "the time's name above": ("time,knee,,ankle,\n,X,Y,X,Y\n" + rows("{t},{k},1,{a},2"), *AXES),
    "xsens": (
        tabs("// Start Time: 0\n// Update Rate: 100.0Hz\nPacketCounter,SampleTimeFine,knee,ankle\n")
        + tabs(rows("{f:05},{f}00,{k},{a}")),
        *BOTH,
    ),
    "an interval with its unit": ("Sample interval (ms);10\nknee;ankle\n" + rows("{k};{a}"), *BOTH),
    "kilohertz": ("# sampling rate = 0.1 kHz\n" + rows("{k} {a}"), "column1", "column2"),
    "rigol": (
        "X,knee,ankle,Start,Increment,\nSequence,Volt,Volt,-3.0e-01,1.0e-02\n"
        + rows("{n},{k},{a},"),
        *BOTH,
    ),
    "a newer rigol": ("knee,ankle,t0 = -0.3s, tInc = 1e-02,\n" + rows("{k},{a},,"), *BOTH),
    "tektronix": (
        "Model,MSO54\nSample Interval,0.01,0.01\nLabel,,\nTIME,knee,ankle\n" + rows("{t},{k},{a}"),
        *BOTH,
    ),
    "an older tektronix": (
        "".join(
            f"{note.format('knee')},{n / 100},{5 + n / 50},,{note.format('ankle')},"
            f"{n / 100},{40 - 0.03 * n:.2f},\n"
            for n, note in enumerate(SCOPE_NOTES + [",,"] * (COUNT - 5))
        ),
        *BOTH,
    ),
    "labview": (labview("One", segment(), rows("{t},{k},{a}")), *BOTH),
    "labview without times": (labview("No", segment(), rows(",{k},{a}")), *BOTH),
    "labview with commas between": (
        labview("No", segment(), rows(",{k},{a}"), separator="Comma"),
        *BOTH,
    ),
    "labview with decimal commas": (
        labview("No", segment(), rows(",{k:.3f},{a:.3f}")).replace(".", ","),
        *BOTH,
    ),
    "labview in segments": (
        labview("No", segment(), rows(",{k},{a}", 0, 30), segment(0.3), rows(",{k},{a}", 30, 30)),
        *BOTH,
    ),
    "labview in segments that each start at zero": (
        labview("No", segment(), rows(",{k},{a}", 0, 30), segment(time="09:51:40.75"))
        + tabs(rows(",{k},{a}", 50, 30)),
        *BOTH,
    ),
    "labview at two rates": (
        labview("No", segment(steps="0.01,0.02"))
        + "".join(f"\t{5 + n / 50}\t{40 - 0.06 * n:.2f}\n" for n in range(COUNT)),
        *BOTH,
    ),
    "labview with a time for each": (
        labview("Multi", segment(names="X_Value,knee,X_Value,ankle"))
        + "".join(
            f"{n / 100}\t{5 + n / 50}\t{n / 50}\t{40 - 0.06 * n:.2f}\n" for n in range(COUNT)
        ),
        *BOTH,
    ),
}


def slopes(got, name):
    t, values = zip(*got.samples[name], strict=True)
    t = np.arange(len(t)) / got.rate if t[0] is None else (np.array(t) - t[0]) / 1e9
    return np.diff(values) / np.diff(t)


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("saved", ["as it is", "by windows"])
def test_each_value_is_under_its_name_at_its_time(read, kind, saved):
    text, knee, ankle = FILES[kind]
    got = read(text if saved == "as it is" else text.replace("\n", "\r\n").encode("utf-8-sig"))
    np.testing.assert_allclose(slopes(got, knee), [2] * (COUNT - 1), rtol=1e-6)
    np.testing.assert_allclose(slopes(got, ankle), [-3] * (COUNT - 1), rtol=1e-6)
    assert got.reports == []


def test_the_names_of_a_header_of_several_rows(read):
    assert read(FILES["motive"][0]).names == (
        "Frame",
        "leg.Rotation.X",
        "leg.Rotation.W",
        "leg.Position.X",
        "leg.Position.Y",
        "leg.Mean Marker Error",
        "ankle.X",
        "ankle.Y",
    )
    pose = "scorer,n,n,n\nbodyparts,knee,knee,knee\ncoords,x,y,likelihood\n" + rows("{n},{k},1,1")
    assert read(pose, rate=30).names == ("knee.x", "knee.y", "knee.likelihood")
    assert read(FILES["an older tektronix"][0]).names == BOTH


def test_the_names_of_its_last_row_are_still_taken(read):
    got = read(FILES["motive without labels"][0], columns=["X_2"])
    np.testing.assert_allclose(slopes(got, "X_2"), -3)


def test_a_stated_start_and_a_counter_give_the_times(read):
    assert read(FILES["rigol"][0]).t[:2] == [-300_000_000, -290_000_000]
    lines = VICON.splitlines(keepends=True)
    assert read("".join(lines[:5] + lines[7:9] + lines[12:])).t[:3] == [
        n * 10**7 for n in (2, 3, 7)
    ]


def test_stamps_that_are_rounded_give_way_to_the_stated_rate(read):
    assert read(tabs(TRC.format(60) + rows("{f},{t:.3f},{k},1,2,{a},3,4", rate=60))).rate == 60
    assert read(FILES["trc"][0]).rate is None


def test_a_marker_that_is_not_seen_is_missing(read):
    got = read(tabs(QUALISYS + rows("{k},1,2,0.000,0.000,0.000")), columns=["knee.Y", "ankle.X"])
    assert got.rows == [[1, None]] * COUNT


@pytest.mark.parametrize(
    "line",
    [
        "Frequency: 50 Hz",
        "Rate: 1,000 Hz",
        "Baud rate: 9600",
        "Interval 10",
        "fs=10\nfs=20",
        "Rate: 9600 bps",
    ],
)
def test_a_doubtful_rate_is_not_used(read, line):
    with pytest.raises(SlopelineError, match="--rate"):
        read(f"{line}\nknee,ankle\n" + rows("{k},{a}"))


def test_a_rate_that_contradicts_the_file_is_reported(read):
    [(_, message)] = read(VICON, rate=120).reports
    assert "means 100 Hz" in message


@pytest.mark.parametrize(
    "header", ["Time\t\tknee\t\tankle\thip", "Time,,knee,,ankle", "Time\tknee"]
)
def test_names_that_do_not_fit_the_columns_are_refused(read, header):
    form = "{t},{k},{a}" if "," in header else tabs("{t},{k},{a}")
    with pytest.raises(SlopelineError, match=r"line 1: the header has . names"):
        read(f"{header}\n" + rows(form))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_sections_are_listed_and_chosen(read, pack):
    long = DEVICES + "".join(f"{n // 5 + 1},{n % 5},1,2\n" for n in range(COUNT, 40_000))
    text = pack(f"{long}\n{VICON}61,0,bad,1,2,3,4,5\n\n".encode())
    with pytest.raises(SlopelineError, match="several sections: Devices, Trajectories"):
        read(text)
    assert len(read(text, topic="devices").rows) == 40_000
    got = read(text, topic="Trajectories")
    assert (len(got.rows), got.names[0]) == (COUNT + 1, "P:knee.X")
    assert "line 40072," in got.reports[0][1]


def test_sections_come_through_a_pipe_too(read):
    reading, writing = os.pipe()
    os.write(writing, f"{DEVICES}\n{VICON}".encode())
    os.close(writing)
    with open(reading, "rb") as pipe:
        np.testing.assert_allclose(slopes(read(pipe, topic="Trajectories"), "P:knee.X"), 2)


def test_a_segment_with_other_channels_stops_the_run(read):
    text = labview("No", segment(), rows(",{k},{a}"), segment(names="X_Value,ankle,knee"))
    with pytest.raises(SlopelineError, match="line 87: a segment has other channels"):
        read(text)


@pytest.mark.parametrize(
    ("noted", "starts"),
    [([0.3007, 0.5988, 0.902], [0.3, 0.6, 0.9]), ([0.32, 0.64, 0.96], [0.32, 0.64, 0.96])],
)
def test_segments_keep_their_pauses_and_lose_their_jitter(read, noted, starts):
    parts = (segment(time=f"09:51:{40 + t}") + rows(",{k},{a}", count=30) for t in [0, *noted])
    got = read(labview("No", *parts))
    assert got.t[30::30] == [round(t * 1e9) for t in starts]
    assert got.names == BOTH


def test_rows_may_leave_out_their_last_markers(read):
    short, full = rows("{f},{t},{k},1,2", 0, 40), rows("{f},{t},{k},1,2,{a},3,4,", 40, 20)
    got = read(tabs(TRC.format(100) + short + full))
    assert [row[4] for row in got.rows[39:41]] == [None, 38.8]
    assert (got.names[4], len(got.rows), got.reports) == ("ankle.X", COUNT, [])
    [(_, message)] = read(tabs(TRC.format(100) + short + full + "61,0.6,6.2,1,2")).reports
    assert "cut off" in message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            tabs(TRC.format(100).replace(",,,ankle,,", ",ankle,hip"))
            + tabs(rows("{f},{t},{k},1,2,{a},3,4")),
            "do not match their numbered axes",
        ),
        (VICON[: VICON.index("1,0,")] + rows("{f},0,{k},1,2,{a}"), "the header has 8 names"),
        (
            "DataRate=100\ntime\tknee\n" + rows("{t}\t{k:.2f},1.000001,2.000001,3.000001"),
            "hold several numbers",
        ),
    ],
)
def test_markers_that_do_not_fit_the_columns_are_refused(read, text, cause):
    with pytest.raises(SlopelineError, match=rf"line \d: .*{cause}"):
        read(text)


def test_events_are_no_table_to_choose(read):
    with pytest.raises(SlopelineError, match="several sections: Devices, Trajectories"):
        read(f"{EVENTS}{DEVICES}\n{VICON}")


def test_six_decimals_are_a_rounding_too(read):
    text = "Export Frame Rate,120\nFrame,Time,x\n" + rows("{n},{t:.6f},{k}", rate=120)
    assert read(text).rate == 120


def test_a_stated_rate_tells_only_a_usual_unit(read):
    text = "# Sample rate: {} Hz\ntimestamp,x\n" + rows("5{n:02}0,{k}")
    np.testing.assert_allclose(slopes(read(text.format(100)), "x"), 2)
    with pytest.raises(SlopelineError, match=r"is ambiguous.*No usual unit agrees"):
        read(text.format(1000))


def test_a_nameless_column_that_strays_from_the_stated_rate_is_reported(read):
    [(_, message)] = read("# fs = 90 Hz\n#\n" + rows("{t},{k}")).reports
    assert "steps 10% off" in message


def test_a_rate_and_a_counter_tell_any_tick(read):
    got = read("PacketCounter,SampleTimeFine,knee\n" + rows("{n},9{n:02}00,{k}"), rate=100)
    np.testing.assert_allclose(slopes(got, "knee"), 2)


def rigol(step):
    return f"X,CH1,Start,Increment,\nSequence,Volt,0.0e+00,{step:e}\n" + rows("{n},{k},")


def test_a_slow_scope(read):
    assert read(rigol(2)).t[:2] == [0, 2 * 10**9]


@pytest.mark.parametrize(
    ("text", "key", "value"),
    [
        (rigol(5e-10), "rate", 2000),
        ("TIME,CH1\n" + rows("{t:.4e},{k}", rate=2e9), "time_unit", 10**6),
        ("X,CH1\nSecond,Volt\n" + rows("{t:.2E},{k}", 1000, 200, rate=5e8), "rate", 500),
        ("X,CH1\nSecond,Volt\n" + rows("{t:.2E},{k}", 1000, 200, rate=500), "rate", 500),
    ],
)
def test_the_cure_for_times_that_cannot_be_used_works(read, text, key, value):
    with pytest.raises(SlopelineError, match=rf"Set `{key}` \S+ to {value}\b"):
        read(text)
    got = read(text, **{key: value})
    assert (got.names, got.reports) == (("CH1",), [])

"""Writes these samples with pandas and PyTables, netCDF4 and pynwb, which the tests do not need.

In each, `knee` rises by 2 a second and `ankle` falls by 3.
"""

import shutil
import tempfile
from datetime import datetime, timezone
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pynwb

T = np.arange(60) / 100
KNEE, ANKLE = 5 + 2 * T, 40 - 3 * T


def frames(folder):
    dates = pd.date_range("2024-03-01", periods=60, freq="10ms", tz="Europe/Paris")
    frame = pd.DataFrame({"knee": KNEE, "n": np.arange(60), "ankle": ANKLE, "ok": T < 0.3})
    levels = pd.MultiIndex.from_product([["knee", "ankle"], ["x"]])
    kinds = {
        "dates": frame.set_index(dates).assign(note="text"),
        "column": frame.assign(when=dates.as_unit("ms").tz_localize(None)),
        "named": frame.set_index(pd.Index(T, name="time")),
        "rows": frame.assign(trial=1, time=T).set_index(["trial", "time"]),
        "levels": pd.DataFrame(np.c_[KNEE, ANKLE], pd.to_timedelta(T, "s"), levels),
        "series": pd.Series(KNEE, dates, name="knee"),
    }
    for name, each in kinds.items():
        for form in "fixed", "table":
            each.to_hdf(folder / f"{form}_{name}.h5", key="log", format=form)


def netcdf(path, form):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, size in ("obs", None), ("slow", 60), ("depth", 70):
            file.createDimension(name, size)
        file.createVariable("JULD", "f8", ["obs"]).units = "days since 1950-01-01 00:00:00"
        file.createVariable("slow", "i4", ["slow"]).units = "hours since 1800-1-1"
        knee = file.createVariable("knee", "i2", ["obs"], fill_value=-999)
        knee.setncatts(
            {"scale_factor": np.float32(0.01), "add_offset": 5.0, "valid_max": np.int16(116)}
        )
        file.createVariable("ankle", "f8", ["obs"])[:50] = ANKLE[:50]
        file.createVariable("profile", "f4", ["obs", "depth"])[:60] = np.zeros((60, 70))
        file.createVariable("tide", "f8", ["slow"])[:] = 3600 * np.arange(60)
        file["JULD"][:], file["slow"][:] = T / 86400, 2_000_000 + np.arange(60)
        knee[:] = np.ma.masked_array(KNEE, np.arange(60) == 30)


def nwb(path):
    file = pynwb.NWBFile("legs", "1", datetime(2024, 3, 1, tzinfo=timezone.utc))
    counts = np.int16(20 * np.arange(60))
    knee = pynwb.TimeSeries(
        name="knee", data=counts, unit="m", conversion=1e-3, offset=5.0, timestamps=T
    )
    file.add_acquisition(knee)
    file.add_acquisition(pynwb.TimeSeries(name="ankle", data=ANKLE, unit="m", timestamps=knee))
    wide = np.outer(KNEE[:10], np.ones(12))
    file.add_acquisition(pynwb.TimeSeries(name="wide", data=wide, unit="m", rate=100.0))
    for k in range(20):
        file.add_trial(start_time=float(k), stop_time=k + 0.5)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file, cache_spec=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        frames(folder)
        netcdf(folder / "version4.nc", "NETCDF4")
        netcdf(folder / "classic.nc", "NETCDF3_CLASSIC")
        nwb(folder / "legs.nwb")
        shutil.make_archive(str(Path(__file__).with_name("samples")), "zip", folder)

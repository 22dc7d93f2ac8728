"""Whatever was written against the release keeps working, and gives the same numbers."""

import json

import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

import release_support as release
from release_support import STORED
from support import assert_same_bits, read_output, rms


def test_every_public_name_argument_flag_and_key_is_still_there():
    promised = (STORED / "surface.txt").read_text().splitlines()
    assert not set(promised) - set(release.surface())


def test_nothing_new_is_required():
    promised = (STORED / "surface.txt").read_text().splitlines()

    def owner(line):
        return line.partition("(")[0] if "(" in line else line.rpartition(".")[0]

    owners = set(map(owner, promised))
    added = set(release.surface()).difference(promised)
    assert not [line for line in added if line.endswith("required") and owner(line) in owners]


def test_every_counter_keeps_its_name():
    promised = set((STORED / "counters.txt").read_text().split())
    # It counted disagreements between two copies of the filters, and there is now only one.
    assert promised - set(release.counters()) == {"unchecked"}


@pytest.mark.parametrize("name", release.COMMANDS)
def test_a_command_gives_the_same_table(name):
    now, then = read_output(release.output_of(name)), read_output(STORED / f"{name}.out")
    assert list(now) == list(then)
    if name in release.TO_THE_BIT:
        assert_same_bits(now, then)
    for column, values in then.items():
        if name.startswith("auto") and column != "t":  # it may find better filters
            np.testing.assert_array_equal(np.isnan(now[column]), np.isnan(values), column)
            raw = read_output(STORED / ("rig.csv" if name == "auto_even" else "rig_uneven.csv"))
            t, x = (raw[name][np.isfinite(raw["x"])] for name in "tx")
            fitted = make_smoothing_spline(t, x)(then["t"], int("velo" in column))
            errors = [rms((each - fitted)[~np.isnan(values)]) for each in (now[column], values)]
            assert errors[0] < 1.05 * errors[1], column
        else:
            np.testing.assert_allclose(now[column], values, rtol=1e-9, atol=1e-7, err_msg=column)


def test_the_statistics_keep_their_keys_and_counts():
    def assert_holds(now, then):
        for key, value in then.items():
            if isinstance(value, dict):
                assert_holds(now[key], value)
            else:
                assert now[key] == value, key

    assert_holds(release.stats_of("chain.yaml"), json.loads((STORED / "stats.json").read_text()))


def test_the_functions_give_the_same_arrays():
    now = release.arrays()
    for name, then in json.loads((STORED / "arrays.json").read_text()).items():
        np.testing.assert_allclose(np.array(now[name], float), np.array(then, float), rtol=1e-12)

"""pandas_diff IN.csv OUT.csv: what one would write in place of `pipeline diff`."""

import sys

import pandas as pd
from scipy.signal import savgol_filter

table = pd.read_csv(sys.argv[1])
channels = table.columns[1:]
step = table["t"][1] - table["t"][0]
table[channels] = savgol_filter(table[channels].to_numpy(), 7, 2, deriv=1, delta=step, axis=0)
table.to_csv(sys.argv[2], index=False)

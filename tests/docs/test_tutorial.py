"""The tutorial, from top to bottom, in an empty folder."""

from pathlib import Path

import numpy as np

from docs.manual import listings
from support import read_output


def test_the_tutorial(desk):
    terminals = []
    for listing in listings("tutorial.md"):
        assert listing.saved_as or listing.commands, f"{listing.place}: what is the reader to do?"
        if listing.saved_as:
            desk.save(listing.saved_as, listing.text)
        for command in listing.commands:
            if "# in " in command:  # ... another terminal
                terminals.append(desk.start(command))
            else:
                desk.run(command)
            if command == "pipeline init":
                desk.save("pipeline.yaml", Path("pipeline.yaml").read_text())

    assert Path("look.png").read_bytes().startswith(b"\x89PNG")
    causal = read_output(Path("velocity.csv"))["velocity.arm.joint1"]
    centered = read_output(Path("derivatives.csv"))["d1.arm.joint1"]
    assert np.isnan(causal[0])
    assert np.nanstd(causal - centered) < 0.1 * centered.std()

    sensor, _, controller = terminals
    torques = map(float, controller.stdout)
    assert any(0.01 < abs(torque) < 0.51 for torque in torques)
    sensor.kill()
    assert 0 in torques

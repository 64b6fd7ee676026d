import numpy as np
import pandas as pd

COMMAND = "estimate inertia-event trip.csv --set frequency_hz=50 --set size_mw=500"


def test_the_summary_names_the_setting_that_finds_a_late_nadir(command_line):
    time = np.arange(900) / 30
    fall = 50 - 0.4 * np.sin(np.clip(time - 6.01, 0, 20) * np.pi / 20)
    pd.DataFrame({"time": time, "bus.1.f_hz": fall}).to_csv("trip.csv", index=False)
    for more, hinted in (("", True), ("--set after_s=20", False)):
        status, _, err = command_line(f"{COMMAND} --set size_relative_std=0.02 {more}")
        assert status == 0 and "1 row: 1 ok" in err
        assert ("--set after_s=20" in err) == hinted

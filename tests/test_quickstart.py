import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import pytest

from tests.support import EXACT

SCRIPT = Path(__file__).parents[1] / "tutorials" / "quickstart.py"
WITHOUT_EXTRAS = """
import runpy, sys
sys.modules.update(dict.fromkeys(["pandas", "polars", "xarray", "arviz", "dask", "IPython"]))
runpy.run_path(sys.argv[1], run_name="__main__")
"""


@pytest.mark.slow
def test_the_quickstart_runs_elsewhere_with_no_display_and_no_extras(tmp_path):
    unset = ("DISPLAY", "WAYLAND_DISPLAY", "MPLBACKEND")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_EXTRAS, str(SCRIPT)],
        cwd=tmp_path,
        env=environment | {"PYTHONIOENCODING": "utf-8"},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    assert "Engine: compiled" in done.stdout
    assert "1024/1024" in done.stderr
    assert "Warning" not in done.stderr
    exact = EXACT["eur_usd_posterior"]
    for name, mean, sd in zip(["mu", "rho", "sigma"], exact["mean"], exact["sd"], strict=True):
        printed = float(re.search(rf"^{name} +(\S+)", done.stdout, re.MULTILINE)[1])
        assert abs(printed - mean) < sd  # one run; the samplers' own tests average over seeds
    assert matplotlib.image.imread(tmp_path / "quickstart.png").std() > 0.05

"""The manual's examples run, and the reference names everything public."""

import re
import subprocess
import sys
import types
from pathlib import Path

import pytest

import feynkac as fk

ROOT = Path(__file__).parents[1]


def code_in(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_in(page)]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    command = [sys.executable, "-W", "error::UserWarning", "-c", code_in(page)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_reference_lists_exactly_the_public_names():
    public = set()
    for name in fk.__all__:
        member = getattr(fk, name)
        public |= set(member.__all__) if isinstance(member, types.ModuleType) else {name}
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^   (\w+)$", text, re.MULTILINE)) == public


def test_names_that_load_late_are_listed_and_others_are_refused():
    assert set(fk.__all__) <= set(dir(fk))
    with pytest.raises(AttributeError, match="SMC3"):
        fk.SMC3  # noqa: B018


def test_importing_loads_nothing_heavy_or_optional():
    heavy = ["matplotlib", "pandas", "scipy.stats", "scipy.optimize", "tqdm", "arviz", "dask"]
    heavy += ["feynkac.inference", "feynkac.plot"]
    code = f"import sys, feynkac; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

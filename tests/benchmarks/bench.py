"""One run of the benchmark: its settings, its worker processes and its findings."""

import contextlib
import json
import sys
import tempfile

import numpy as np

from tests.benchmarks import report
from tests.benchmarks.processes import ROOT, Worker, peer_python, release_folder, versions
from tests.benchmarks.report import duration, number
from tests.benchmarks.timing import Entry, interleave, tolerance

OURS = ("feynkac", "release")
PACKAGES = {
    "feynkac": ["feynkac", "numpy", "scipy", "numba", "llvmlite"],
    "particles": ["particles", "numpy", "scipy", "numba"],
    "smcx": ["smcx", "jax", "jaxlib"],
    "pypomp": ["pypomp", "jax", "jaxlib"],
}
TITLES = {
    "setting": "Hardware and versions",
    "peers": "Warm times, and each peer's time over ours",
    "first calls": "First calls, compilation included",
    "release": "The last release's time over ours",
    "epidemics": "Compartment models",
    "evidence": "Fitting: variance of the log-evidence × time (lower is better)",
    "figures": "Overheads and baselines",
    "start-up": "Start-up",
    "efficiency": "Choosing a filter: the gain over `Bootstrap` in variance of log Z × time",
    "growth": "Time and peak allocated memory at ten times the size",
    "inflation": "US inflation: filtered quantiles (5, 50 and 95 %) over the whole posterior",
    "answers": "Agreement of the mean answers",
}


class Bench(contextlib.ExitStack):
    """Leaving the `with` block ends the workers and removes their caches."""

    def __init__(self, *, quick, floor):
        super().__init__()
        self.quick, self.floor = quick, floor
        self.tables = {name: [] for name in TITLES}
        self.notes, self.measurements, self.has_failed = [], [], False
        self._workers = {}
        self.describe("Machine", report.machine())
        self.describe("feynkac", versions(sys.executable, PACKAGES["feynkac"]))
        if quick:
            self.notes.append("A quick run: the work is cut down, so the targets do not apply.")

    def size(self, full, quick):
        return quick if self.quick else full

    def folder(self):
        return self.enter_context(tempfile.TemporaryDirectory(prefix="feynkac-benchmark-"))

    def worker(self, library="feynkac"):
        """The library's long-lived process. It starts with an empty cache of compiled code."""
        if library not in self._workers or not self._workers[library].is_alive:
            python = sys.executable if library in OURS else peer_python(library)
            folder = release_folder() if library == "release" else ROOT
            if library in PACKAGES:
                self.describe(library, versions(python, PACKAGES[library]))
            caches = {
                name: self.folder() for name in ("FEYNKAC_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR")
            }
            self._workers[library] = self.enter_context(Worker(python, folder, **caches))
        return self._workers[library]

    def entry(self, job, library="feynkac", **options):
        jobs = "feynkac" if library in OURS else library
        return Entry(self.worker(library), f"{jobs}_jobs.{job}", options)

    def race(self, work, entries, n_rounds=7):
        """Time `entries`, a mapping by name, and return their warm times in the same order."""
        print(f"  {work}", file=sys.stderr)
        n_rounds = self.size(n_rounds, min(n_rounds, 3))
        interleave(entries.values(), n_rounds, burst_seconds=self.size(0.25, 0.05))
        for name, entry in entries.items():
            self.record(work, name, first_call=entry.first_call, seconds=entry.rounds)
        return [entry.seconds for entry in entries.values()]

    def record(self, work, contestant, **values):
        self.measurements.append({"work": work, "contestant": contestant} | values)

    def check(self, work, entries, *, answer="log Z", within=None):
        """Compare each entry's mean answer with the first's: by standard errors, or `within`."""
        (_, ours), *others = entries.items()
        if within is None:
            ours.gather(40 if ours.seconds < 0.2 else 12)
        for name, theirs in others:
            allowed = tolerance(ours.answers, theirs.answers) if within is None else within
            mean, their_mean = np.mean(ours.answers), np.mean(theirs.answers)
            agrees = bool(abs(mean - their_mean) <= allowed)
            self.has_failed |= not agrees
            row = {
                "Work": work,
                "Answer": answer,
                "feynkac (runs)": f"{mean:.3f} ({len(ours.answers)})",
                "Against": name,
                "Its answer (runs)": f"{their_mean:.3f} ({len(theirs.answers)})",
                "Difference": number(their_mean - mean),
                "Tolerance": number(allowed),
                "Agree": "yes" if agrees else "**no**",
            }
            self.tables["answers"].append(row)

    def figure(self, measure, value, target=None, *, times=(), table="figures"):
        """Report `value` beside its target, and the `times` it came from. Else it is a ratio."""
        row = {
            "Measure": measure,
            "Figure": number(value) + (target.unit if target else "×"),
            "Target": f"{target}, {target.verdict(value)}" if target else "",
        }
        if times:
            row["Times"] = " against ".join(map(duration, times))
        self.tables[table].append(row)

    def describe(self, part, description):
        row = {"Part": part, "Description": description}
        if row not in self.tables["setting"]:
            self.tables["setting"].append(row)

    def save(self, path):
        found = {"notes": self.notes, "tables": self.tables, "measurements": self.measurements}
        path.write_text(json.dumps(found, indent=1, ensure_ascii=False), "utf-8")

    def markdown(self):
        tables = [report.table(TITLES[name], rows) for name, rows in self.tables.items() if rows]
        return "\n\n".join([*self.notes, *tables])

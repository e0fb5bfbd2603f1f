"""Judge the samplers' defaults over many seeds, against exact answers, and print Markdown tables.

`table` runs the hard posteriors, and `coverage` counts how often ±1.96 reported errors hold the
exact log Z and means. The exit status is 1 if a run is wrong in silence, 5 % of the right ones
warn, or a coverage is outside 85–99 %, which with 40 seeds can happen by chance.
"""

import argparse
import sys

import numpy as np

import feynkac as fk
from tests.benchmarks.report import table
from tests.inference import hard

SAMPLERS = (fk.SMC2, fk.TemperedSMC, fk.PMMH)


def hard_table(seeds):
    rows, n_right, n_false_alarms, has_failed = [], 0, 0, False
    for name in hard.BUILDERS:
        row = {"Posterior": name}
        for sampler in SAMPLERS:
            runs = [hard.judge(hard.case(name), sampler, seed, n_threads=1) for seed in seeds]
            right, wrong = ([run for run in runs if run.is_right == is_so] for is_so in (1, 0))
            alarms = sum(bool(run.warnings) for run in right)
            silent = sum(not run.warnings for run in wrong)
            has_failed |= bool(silent or (wrong and hard.must_be_right(name, sampler)))
            n_right, n_false_alarms = n_right + len(right), n_false_alarms + alarms
            seconds = np.median([run.seconds for run in runs])
            row[sampler.__name__] = f"{len(right)} / {alarms} / {silent}, {seconds:.1f} s"
        print(row, file=sys.stderr)
        rows.append(row)
    title = f"Of {len(seeds)} runs: right / right but warned / wrong in silence, and CPU time"
    print(table(title, rows), f"\n\n{n_false_alarms} of the {n_right} right runs warned.")
    return has_failed or n_false_alarms >= 0.05 * n_right


def standardised_errors(case, sampler, seeds, **options):
    """For each seed, the error of log Z and of each mean over its reported standard error."""
    rows = []
    for seed in seeds:
        run = hard.judge(case, sampler, seed, **options)
        posterior = run.fit.posterior
        of_means = (hard.flat(posterior.mean) - case.mean) / hard.flat(posterior.mean_error)
        rows.append([run.log_z / (run.fit.log_z_error or np.nan), *of_means])
    return np.array(rows)


def coverage(seeds):
    fits = {
        "The Nile, `Kalman`": (hard.nile(), {"inner": fk.Kalman}),
        "Regression, 5 coefficients": (hard.case("regression_5"), {}),
        "The Nile, `Bootstrap`": (hard.nile(), {}),
    }
    rows, has_failed = [], False
    for name, (case, options) in fits.items():
        for sampler in SAMPLERS:
            is_slow = sampler is fk.PMMH or "Bootstrap" in name
            used = seeds[: len(seeds) * 2 // 5] if is_slow else seeds
            errors = standardised_errors(case, sampler, used, n_threads=1, **options)
            row = {"Fit": name, "Sampler": f"`{sampler.__name__}`", "Runs": str(len(used))}
            for what, own in (("log Z", errors[:, 0]), ("Means", errors[:, 1:])):
                if not np.isnan(own).all():
                    share = np.mean(np.abs(own) < 1.96)
                    has_failed |= not 0.85 <= share <= 0.99
                    row[what] = f"{share:.0%} ({np.sqrt(np.mean(own**2)):.2f})"
            print(row, file=sys.stderr)
            rows.append(row)
    title = "Coverage, and the root mean square of error over reported error"
    print(table(title, rows))
    return has_failed


def main():
    studies = {"table": (hard_table, 8), "coverage": (coverage, 100)}
    parser = argparse.ArgumentParser(prog="python -m tests.inference.study", description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seeds", type=int, help="how many; 8 for table and 100 for coverage")
    arguments = parser.parse_args()
    study, n_seeds = studies[arguments.study]
    return int(study(range(arguments.seeds or n_seeds)))


if __name__ == "__main__":
    sys.exit(main())

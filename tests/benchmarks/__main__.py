"""Time feynkac beside its peers and against its own targets, and print Markdown tables.

The peers are installed from PyPI into `.peers/` when they are first needed. The exit status is 1
if a benchmark fails or contestants disagree on an answer; a missed target is only marked.
"""

import argparse
import sys
import time
import traceback
from pathlib import Path

from tests.benchmarks import (
    against_peers,
    against_release,
    choosing,
    epidemics,
    fitting,
    overheads,
    scaling,
    starting,
)
from tests.benchmarks.bench import Bench

USUAL = [
    against_peers.volatility,
    against_peers.smc2,
    against_peers.ucsv,
    against_peers.bearings,
    against_peers.counts,
    against_peers.sir,
    against_peers.pmmh,
    against_peers.backward,
    against_release.release,
    against_release.release_startup,
    fitting.small_filters,
    fitting.exact_filters,
    fitting.streaming,
    fitting.quickstart,
    fitting.defaults,
    fitting.logistic,
    fitting.arma,
    epidemics.epidemics,
    epidemics.iterated,
    epidemics.compiling,
    overheads.floor,
    overheads.moments,
    overheads.stepping,
    overheads.numpy_engine,
    overheads.kalman,
    choosing.efficiency,
    choosing.rao_blackwell,
    choosing.quasi,
    overheads.cpus,
    starting.startup,
    scaling.growth,
    scaling.updates,
    scaling.cluster,
]
LONG = [choosing.twisted_sampler, epidemics.cholera_search, scaling.inflation]
BY_NAME = {benchmark.__name__: benchmark for benchmark in [*USUAL, *LONG]}


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=BY_NAME,
        metavar="NAME",
        help=f"any of {', '.join(BY_NAME)}",
    )
    parser.add_argument("--long", action="store_true", help=f"add the last {len(LONG)} of those")
    parser.add_argument("--quick", action="store_true", help="small sizes, to try the harness")
    parser.add_argument("--json", type=Path, metavar="PATH", help="also save tables and raw times")
    parser.add_argument(
        "--floor",
        type=lambda text: Path(text).resolve(),
        metavar="PATH",
        help="a Python file with a hand-fused log_likelihood(data, n, mu, rho, sigma, key)",
    )
    arguments = parser.parse_args()
    if arguments.floor and not arguments.floor.is_file():
        parser.error(f"--floor: there is no file {arguments.floor}")
    if arguments.json and not arguments.json.parent.is_dir():
        parser.error(f"--json: there is no folder {arguments.json.parent}")
    return arguments


def main():
    arguments = parse_arguments()
    chosen = [BY_NAME[name] for name in arguments.only] if arguments.only else USUAL
    chosen = chosen + LONG * arguments.long
    with Bench(quick=arguments.quick, floor=arguments.floor) as bench:
        for benchmark in chosen:
            print(time.strftime("%X"), benchmark.__name__, file=sys.stderr)
            try:
                benchmark(bench)
            except KeyboardInterrupt:
                bench.notes.append(f"**Interrupted in `{benchmark.__name__}`.**")
                bench.has_failed = True
                break
            except Exception as error:  # the other benchmarks' results are still wanted
                traceback.print_exc()
                bench.notes.append(f"**`{benchmark.__name__}` failed.** {error}")
                bench.has_failed = True
            finally:
                if arguments.json:
                    bench.save(arguments.json)
    print(bench.markdown())
    return int(bench.has_failed)


if __name__ == "__main__":
    sys.exit(main())

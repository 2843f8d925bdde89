"""Time and peak memory from a cold start, for work that compiles again and again.

python benchmarks/long_lives.py [--against CHECKOUT] [CASE ...]

Each case runs in a process of its own. With --against, another checkout runs it too, as the peer.
"""

import argparse
import os
import subprocess
import sys
import time

import numpy as np
from common import ROOT, print_table
from replicate import peak_megabytes


def grid(sizes, runs):
    import oslrjax as oj

    curve = oj.families.weibull.at(shape=1.0, scale=1.44)
    scenarios = oj.grid(
        control=curve, n_trial=list(sizes), allocation_ratio=0.5, accrual=2, follow_up=3
    )
    assert oj.simulate(scenarios, runs=runs).rates()["n_trial"].nunique() == len(sizes)


def refine():
    import oslrjax as oj

    curve = oj.families.weibull.at(shape=1.0, scale=1.44)
    design = oj.sample_size(curve, hazard_ratio=0.7, accrual=2, follow_up=3, n_control=120)
    design.refine(procedure="calibrated")


def families(count):
    import oslrjax as oj

    time = np.random.default_rng(0).exponential(size=100)

    def declared(power):
        return oj.family(lambda t, shape, scale: (t / scale) ** (shape * power))

    powers = np.linspace(0.5, 2, count)
    shapes = [oj.fit(declared(x), time, time > 0).params["shape"] * x for x in powers]
    assert np.allclose(shapes, shapes[0])


CASES = {
    "sizes": ("20 sizes from 40 to 135, 2,000 runs each", lambda: grid(range(40, 140, 5), 2000)),
    "refine": ("`design.refine` for the calibrated test, in three rounds", refine),
    "many-sizes": ("1,000 sizes, 100 runs each", lambda: grid(range(20, 1020), 100)),
    "families": ("500 families, declared and fitted", lambda: families(500)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--against", metavar="CHECKOUT")
    parser.add_argument("--here", action="store_true", help="run one case in this process")
    options = parser.parse_args()
    if options.here:
        import jax  # noqa: F401  (its import is no part of the work)

        start = time.perf_counter()
        CASES[options.cases[0]][1]()
        print(f"{time.perf_counter() - start:.1f} {peak_megabytes():.0f}")
        return

    def cells(case):
        command, computed = [sys.executable, __file__, "--here", case], [CASES[case][0]]
        for root in filter(None, (ROOT, options.against)):
            environment = os.environ | {"PYTHONPATH": str(root)}
            computed += subprocess.check_output(command, env=environment, text=True).split()
        return computed

    header = ["", "s", "peak MB", *["peer's s", "peer's MB"] * bool(options.against)]
    print_table(header, map(cells, options.cases or CASES))


if __name__ == "__main__":
    main()

"""How the choice of `drift` affects the growth rate of the cho example: python -m benchmarks.rates"""

import argparse
from statistics import NormalDist

import numpy as np

import fho
from benchmarks.common import count, example, header, row

DRIFTS = (0.02, 0.05, 0.2, 1, "auto")
Z = NormalDist().inv_cdf(0.975)


def score(formulation, draws):
    """Over the sample times of all the draws."""
    results = [fho.estimate(formulation, draw.run) for draw in draws]
    errors = np.concatenate(
        [result.states["mu"] - draw.truth["growth_specific"] for result, draw in zip(results, draws, strict=True)]
    )
    sds = np.concatenate([result.states["mu_sd"] for result in results])
    warned = sum(any("does not fit" in text for text in result.summary["warnings"]) for result in results)
    inside = np.mean(np.abs(errors) <= Z * sds)
    return f"{np.sqrt(np.mean(errors**2)):.3f}", f"{sds.mean():.3f}", f"{100 * inside:.0f} %", warned


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.rates", description=__doc__)
    parser.add_argument("--draws", type=count, default=20, help="noise draws, from seed 0 on (default 20)")
    source = example("cho")
    draws = [fho.simulate(source, seed=seed) for seed in range(parser.parse_args().draws)]
    header(
        f"μ in {len(draws)} simulated runs, estimated off-line",
        "`drift` of `mu`", "RMSE, 1/d", "Mean sd, 1/d", "Truth inside the 95 % band", "Runs with the misfit warning",
    )  # fmt: skip
    for drift in DRIFTS:
        row(drift, *score(fho.load_formulation(source, {"parameters": {"mu": {"drift": drift}}}), draws))


if __name__ == "__main__":
    main()

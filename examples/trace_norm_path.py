"""Complete a noisy matrix under a trace norm, with its weight chosen on held-out entries.

Draws the path to trace_norm_path.png.
"""

from matplotlib.figure import Figure

import torchlr
from torchlr.solvers import CompletionLoss, trace_norm_path


def main():
    problem = torchlr.datasets.low_rank_matrix(60, 50, rank=3, oversampling=4, noise=0.5, test_size=500)
    path = trace_norm_path(CompletionLoss(problem.train), validation=problem.test, tol=1e-4)
    print(" lambda  rank  duality gap  validation error")
    for solution, error in zip(path, path.validation_errors, strict=True):
        print(f"{solution.lam:7.2f} {solution.rank:5} {solution.duality_gap:12.0e} {error:17.3f}")

    figure = Figure(figsize=(8, 3), layout="constrained")
    spectrum, errors = figure.subplots(1, 2)
    for place in range(max(path.ranks)):
        values = [float(one.singular_values[place]) if place < one.rank else 0.0 for one in path]
        spectrum.semilogx(path.lams, values, color="C0", linewidth=1)
    errors.semilogx(path.lams, path.validation_errors, "o-")
    for axes, label in [(spectrum, "singular values"), (errors, "validation error")]:
        axes.axvline(path.best.lam, color="gray", linestyle=":")
        axes.set(xlabel="λ", ylabel=label)
        axes.set_xticks([5, 10, 20, 50], labels=[5, 10, 20, 50])
        axes.minorticks_off()
    figure.savefig("trace_norm_path.png")
    return path


if __name__ == "__main__":
    main()

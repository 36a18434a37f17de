"""One measured process of `benchmarks.speed`. It imports only the package that it measures."""

import json
import resource
import sys
import time
import warnings

import numpy as np


def timed(work, repeats):
    """The last result, and the median time."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return result, float(np.median(times))


def first_call(job):
    """Time since the parent launched this process, and its peak memory in MB so far."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "fresh": time.time() - job["launched"],
        "memory": peak / (2**20 if sys.platform == "darwin" else 2**10),
    }


def peer(y, q, k, job):
    import mirt

    def fit():
        if k == 1:
            model = mirt.fit_mirt(
                y, n_factors=q, accelerate="squarem", compute_standard_errors=False
            ).model
            mixture = [1.0], np.zeros((1, q)), np.eye(q)[None]
        else:
            from mirt.estimation.em import EMEstimator
            from mirt.estimation.latent_density import MixtureDensity
            from mirt.models import TwoParameterLogistic

            density = MixtureDensity(k)
            estimator = EMEstimator(
                n_quadpts=61, latent_density=density, compute_standard_errors=False
            )
            model = estimator.fit(TwoParameterLogistic(y.shape[1]), y).model
            mixture = density.weights, density.means[:, None], density.variances[:, None, None]
        loadings = model.parameters["discrimination"].reshape(-1, q)
        return -loadings.sum(1) * model.parameters["difficulty"], loadings, *mixture

    fit()
    report = first_call(job)
    report["params"], report["warm"] = timed(fit, 3 if report["fresh"] < 20 else 1)
    return report


def one_pass(fit, repeats=7):
    """The times of a likelihood-and-gradient pass on the fit's own rule, and of NumPy's floor."""
    from fmab_jax.core.prior import penalty_of
    from fmab_jax.estimation.fitting import plan_of
    from fmab_jax.estimation.objective import Objective, sample_of

    plan, sample = plan_of(fit), sample_of(fit.data)
    rule = plan.rule(fit.computation.nodes)
    objective = Objective(
        plan.structure, [sample], rule, penalty_of(fit.prior), lanes=1, precision=plan.precision
    )
    lane = plan.lanes([fit.params])[0], np.zeros(1, int)
    objective(*lane)
    ours = timed(lambda: objective(*lane), repeats)[1]
    yes = (sample.patterns > 0).astype(float)
    table = np.random.default_rng(0).normal(size=(yes.shape[1], len(rule.nodes) * fit.components))
    return ours, timed(lambda: yes.T @ np.exp(yes @ table), repeats)[1]


def ours(y, q, k, job):
    import fmab_jax as fmab

    def fit(**options):
        data = fmab.read(y, missing=-1)
        return fmab.fit(data, factors=q, components=k, precision=job["precision"], **options)

    default = fit()
    report = first_call(job) | {"default_params": default.params, "error": default.quadrature_error}
    report |= {"value": default.log_likelihood, "converged": default.converged}
    if job.get("once"):
        return report
    report["default_warm"] = timed(fit, 1 if report["fresh"] > 15 else 3)[1]
    # The peer maximises the likelihood, so its rows are compared without a prior.
    options = {"starts": 1, "prior": None} if job["peer"] else {"starts": 1}
    fit(**options)
    single, report["warm"] = timed(lambda: fit(**options), 9 if report["default_warm"] < 2 else 3)
    report["params"] = single.params
    if job.get("bootstrap"):
        fmab.bootstrap(default, resamples=50)
        report["bootstrap"] = timed(lambda: fmab.bootstrap(default, resamples=1000), 1)[1]
    report["pass"], report["floor"] = one_pass(default)
    return report


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job = json.loads(sys.argv[1])
    result = {"peer": peer, "ours": ours}[job["who"]](np.load(job["file"]), job["q"], job["k"], job)
    print(json.dumps(result, default=np.ndarray.tolist))

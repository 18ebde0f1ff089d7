"""A small fit of each kind of statsmodels model, on frames or on arrays."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.discrete import conditional_models as conditional
from statsmodels.discrete.truncated_model import HurdleCountModel, TruncatedLFPoisson
from statsmodels.emplike.originregress import ELOriginRegress
from statsmodels.gam.api import BSplines, GLMGam
from statsmodels.genmod.bayes_mixed_glm import BinomialBayesMixedGLM
from statsmodels.genmod.qif import QIF
from statsmodels.imputation import mice
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.miscmodels.tmodel import TLinearModel
from statsmodels.multivariate import multivariate_ols
from statsmodels.othermod.betareg import BetaModel
from statsmodels.regression.process_regression import ProcessMLE
from statsmodels.regression.rolling import RollingOLS
from statsmodels.sandbox.regression.gmm import IV2SLS, LinearIVGMM


def fitters(as_arrays):
    """Return a function that makes each fit, by a short name."""
    rng = np.random.default_rng(0)
    group = np.arange(160) // 4
    x1, z, noise = rng.normal(size=(3, 160))
    latent = x1 + 2 * noise + 2 * rng.normal(size=40)[group]

    def table(**columns):
        frame = pd.DataFrame(columns)
        return frame.to_numpy() if as_arrays else frame

    def column(values):
        return values if as_arrays else pd.Series(values, name="y")

    X = table(const=1.0, x1=x1)
    slope = table(x1=x1)
    Z = table(const=1.0, z1=x1 + z, z2=z**2)
    both = table(a=latent, b=z)
    y = column(latent)
    binary = column(1 * (latent > 0))
    choice = column(np.digitize(latent, [-1, 1]))
    count = column(rng.poisson(np.exp(latent / 3)))
    share = column(1 / (1 + np.exp(-latent / 3)))
    time = column(np.exp(latent / 3))
    ones = np.ones((24, 1))
    quiet = {"disp": False}
    clustered = {"cov_type": "cluster", "groups": group}
    gaps = pd.DataFrame({"y": latent, "x1": np.where(z > 1, np.nan, x1), "z": z})
    return {
        "OLS": lambda: sm.OLS(y, X).fit(),
        "robust OLS": lambda: sm.OLS(y, X).fit().get_robustcov_results(**clustered),
        "WLS": lambda: sm.WLS(y, X, weights=1 + z**2).fit(cov_type="HC1"),
        "GLSAR": lambda: sm.GLSAR(y, X, 1).iterative_fit(20),
        "RLM": lambda: sm.RLM(y, X).fit(),
        "QuantReg": lambda: sm.QuantReg(y, X).fit(0.3),
        "RecursiveLS": lambda: sm.RecursiveLS(y, X).fit(),
        "IV2SLS": lambda: IV2SLS(y, X, Z).fit(),
        "GMM": lambda: LinearIVGMM(y, X, Z).fit(2, optim_args=quiet),
        "GLM": lambda: sm.GLM(count, X, sm.families.Poisson()).fit(),
        "constrained GLM": lambda: sm.GLM(y, X).fit_constrained("x1 = 1"),
        "GAM": lambda: GLMGam(
            y, X, smoother=BSplines(z, df=4, degree=3), alpha=1
        ).fit(),
        "GEE": lambda: sm.GEE(y, X, group).fit(cov_type="bias_reduced"),
        "OrdinalGEE": lambda: sm.OrdinalGEE(choice, slope, group).fit(),
        "NominalGEE": lambda: sm.NominalGEE(choice, X, group).fit(),
        "QIF": lambda: QIF(y, X, group).fit(),
        "MixedLM": lambda: sm.MixedLM(y, X, group).fit(),
        "MixedLM slopes": lambda: sm.MixedLM(y, X, group, exog_re=X).fit(reml=False),
        "Logit": lambda: sm.Logit(binary, X).fit(**quiet),
        "L1 Logit": lambda: sm.Logit(binary, X).fit_regularized(alpha=8, **quiet),
        "Probit": lambda: sm.Probit(binary, X).fit(**quiet),
        "MNLogit": lambda: sm.MNLogit(10 * choice + 5, X).fit(**quiet),
        "MNLogit of two": lambda: sm.MNLogit(binary, X).fit(**quiet),
        "Ordered": lambda: OrderedModel(choice, slope).fit(**quiet),
        "Poisson": lambda: sm.Poisson(count, X).fit(**quiet),
        "NegativeBinomial": lambda: sm.NegativeBinomial(count, X).fit(**quiet),
        "GeneralizedPoisson": lambda: sm.GeneralizedPoisson(count, X).fit(**quiet),
        "ZeroInflated": lambda: sm.ZeroInflatedPoisson(count, X).fit(**quiet),
        "Truncated": lambda: TruncatedLFPoisson(count, X).fit(**quiet),
        "Hurdle": lambda: HurdleCountModel(count, X).fit(**quiet),
        "ConditionalLogit": lambda: conditional.ConditionalLogit(
            binary, slope, groups=group
        ).fit(**quiet),
        "ConditionalPoisson": lambda: conditional.ConditionalPoisson(
            count, slope, groups=group
        ).fit(**quiet),
        "ConditionalMNLogit": lambda: conditional.ConditionalMNLogit(
            choice, table(x1=x1, x2=z), groups=group
        ).fit(start_params=np.zeros(4), **quiet),
        "Beta": lambda: BetaModel(share, X).fit(**quiet),
        "Student": lambda: TLinearModel(y, X).fit(method="bfgs", **quiet),
        "PHReg": lambda: sm.PHReg(time, slope, status=z < 1).fit(),
        "MICE": lambda: mice.MICE("y ~ x1", sm.OLS, mice.MICEData(gaps)).fit(1, 3),
        "MI": lambda: sm.MI(
            sm.BayesGaussMI(gaps.copy()),
            sm.OLS,
            formula="y ~ x1",
            model_args_fn=lambda data: [data],
            burn=1,
            nrep=3,
            skip=1,
        ).fit(),
        "Process": lambda: ProcessMLE(
            latent[:24], ones, ones, ones, None, z[:24], group[:24]
        ).fit(maxiter=3),
        "MultivariateLS": lambda: multivariate_ols.MultivariateLS(both, X).fit(),
        "AutoReg": lambda: sm.tsa.AutoReg(y, 2).fit(),
        "ARDL": lambda: sm.tsa.ARDL(y, 1, slope, 1).fit(),
        "UECM": lambda: sm.tsa.UECM(y, 1, slope, 1).fit(),
        "ARIMA": lambda: sm.tsa.ARIMA(y, slope, order=(1, 0, 0)).fit(),
        "Unobserved": lambda: sm.tsa.UnobservedComponents(y, "llevel").fit(**quiet),
        "ETS": lambda: sm.tsa.ETSModel(y).fit(**quiet),
        "Markov": lambda: sm.tsa.MarkovRegression(y, 2).fit(),
        "VARMAX": lambda: sm.tsa.VARMAX(both).fit(maxiter=3, **quiet),
        "VAR": lambda: sm.tsa.VAR(both).fit(1),
        "VECM": lambda: sm.tsa.VECM(both).fit(),
        "HoltWinters": lambda: sm.tsa.ExponentialSmoothing(y).fit(),
        "Rolling": lambda: RollingOLS(y, X, window=50).fit(),
        "SVAR": lambda: sm.tsa.SVAR(both, "A", A=np.array([[1, 0], ["E", 1]])).fit(
            maxlags=1
        ),
        "Lasso": lambda: sm.OLS(y, X).fit_regularized(alpha=0.1),
        "refitted Logit": lambda: sm.GLM(
            binary, X, sm.families.Binomial()
        ).fit_regularized(alpha=0.001, refit=True),
        "constrained Logit": lambda: sm.Logit(binary, X).fit_constrained(
            "x1 = 1", **quiet
        ),
        "refitted Lasso": lambda: sm.OLS(y, X).fit_regularized(alpha=0.6, refit=True),
        "Origin": lambda: ELOriginRegress(latent, x1[:, None]).fit(),
        "MANOVA": lambda: sm.MANOVA(both, X).mv_test(),
        "Bayes": lambda: BinomialBayesMixedGLM(
            binary, X, np.eye(40)[group], np.zeros(40, int)
        ).fit_map(minim_opts={"maxiter": 2}),
        "margins": lambda: sm.Logit(binary, X).fit(**quiet).get_margeff(),
        "unfitted": lambda: sm.OLS(y, X),
    }

"""The result of one fit, with statsmodels' names."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from netformula.errors import check_whole
from netformula.estimation.options import METHODS
from netformula.pipeline.stored_model import Compiled
from netformula.report import prose
from netformula.report.diagnostics import Diagnostics
from netformula.report.printable import Page
from netformula.report.randomization_report import RandomizationTest
from netformula.report.restriction_tests import TTest, WaldTest
from netformula.report.summary import summarise
from netformula.results import hypotheses
from netformula.results.fit_facts import Facts
from netformula.results.inference import without_infinities
from netformula.results.lookup import forgiving
from netformula.storage import Stored
from netformula.study import randomization

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result(Stored, kind="result"):
    """Effects with network-robust standard errors. Every Series has one entry a contrast."""

    def __init__(self, facts: Facts, diagnostics: Diagnostics, compiled: Compiled) -> None:
        self._facts, self._diagnostics, self._compiled = facts, diagnostics, compiled

    def _state(self) -> dict[str, Any]:
        return {"facts": self._facts, "diagnostics": self._diagnostics, "compiled": self._compiled}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    def _column(self, name: str) -> pd.Series:
        return forgiving(self.summary_frame()[name], self._facts.setting)

    @property
    def params(self) -> pd.Series:
        """The estimated effects. The coefficients of the right-hand side are in `adjustment`."""
        return self._column("estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._column("se")

    @property
    def tvalues(self) -> pd.Series:
        """The effects over their standard errors, referred to Student's t with `df`."""
        return self._column("z")

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each standard error; infinite with `small_sample=False`."""
        return self._column("df")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self._column("p")

    @property
    def nobs(self) -> int:
        """The number of units in the target."""
        return self._facts.setting.nobs

    @property
    def excluded(self) -> dict[str, int]:
        """The number of units outside the target, by reason."""
        return dict(self._facts.setting.excluded)

    @property
    def bandwidth(self) -> int:
        """The bandwidth used."""
        return self._facts.setting.bandwidth

    @property
    def kernel(self) -> str:
        """The kernel used: the one asked for, or "overlap" after a fallback."""
        return self._facts.kernel

    @property
    def warnings(self) -> list[str]:
        """Every warning of the model and the fit."""
        return list(self._diagnostics.warnings)

    @property
    def adjustment(self) -> pd.Series | pd.DataFrame:
        """The coefficients of the auxiliary columns. They reduce noise, and are not effects.

        A Series for one contrast; for several, a frame with one column a contrast.
        """
        labels, betas = self._facts.setting.labels, self._facts.betas
        if len(labels) == 1:
            return pd.Series(betas[0], name=labels[0], dtype=float)
        return pd.DataFrame(dict(zip(labels, betas, strict=True)), dtype=float)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower and upper limits, in columns 0 and 1."""
        limits = self.summary_frame(alpha)[["ci_low", "ci_high"]].set_axis([0, 1], axis=1)
        return forgiving(limits, self._facts.setting)

    def cov_params(self) -> pd.DataFrame:
        """Return the joint covariance of the effects."""
        labels = self._facts.setting.labels
        return pd.DataFrame(self._facts.covariance.copy(), index=labels, columns=labels)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `estimate`, `se`, `z`, `p`, `ci_low`, `ci_high` and `df`, one row a contrast."""
        return pd.DataFrame(self._facts.effects(alpha)).set_index("contrast")

    def summary(
        self, alpha: float = 0.05, *, digits: int | None = None, adjustment: bool = False
    ) -> Page:
        """Report what was estimated, on whom and how, with any warnings.

        Parameters
        ----------
        alpha : float
            The interval's level is 1 - alpha.
        digits : int, optional
            Decimals. By default 4, or what the size of the standard error calls for.
        adjustment : bool
            Also list the adjustment coefficients.
        """
        digits = None if digits is None else check_whole("digits", digits, 0)
        return Page(summarise(self._facts, self._diagnostics, alpha, digits, adjustment))

    def describe(self) -> str:
        """Return a methods paragraph for this fit, with the citation."""
        return prose.methods_paragraph(self._facts, self.warnings)

    def diagnostics(self) -> Diagnostics:
        """Return the figures on overlap, balance and dependence, whether or not they warn."""
        return self._diagnostics

    def t_test(self, r_matrix: Any = None) -> TTest:
        """Test linear restrictions on the effects, one at a time.

        Parameters
        ----------
        r_matrix : array, (array, values), str, list of str or dict, optional
            One row a restriction and one column an effect, with the values under the null (0 by
            default); a Series or frame is read by its labels. Or text with the effects' labels in
            backticks, such as "`a` = `b` = 0". By default each effect is 0.
        """
        return TTest(*hypotheses.t_test(self._facts, r_matrix))

    def wald_test(self, r_matrix: Any = None) -> WaldTest:
        """Test linear restrictions jointly, by F. They are written as for `t_test`."""
        return WaldTest(*hypotheses.wald_test(self._facts, r_matrix))

    f_test = wald_test

    def randomization_test(
        self, reps: int = 1000, *, seed: int = 0, n_jobs: int | None = None
    ) -> RandomizationTest:
        """Test the sharp null of no effect of any kind, by redrawing treatment from the design.

        The outcomes are held fixed and this estimator is refitted on each of `reps` draws. The
        test is valid at any sample size. A rejection shows that treatment does something, and not
        that this contrast is the thing it does.
        """
        experiment = self._compiled.experiment
        return randomization.randomization_test(experiment, self._facts, reps, seed, n_jobs)

    def plot(self, ax: Axes | None = None, alpha: float = 0.05) -> Axes:
        """Plot each effect with its interval, and return the Axes."""
        from netformula.report import plots

        setting = self._facts.setting
        rows = list(zip(setting.short_labels, self._facts.effects(alpha), strict=True))
        ax = plots.intervals(ax, rows, setting.outcome, "Contrast", alpha)
        return plots.titled(ax, f"Exposure: {setting.exposure}")

    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        """Return the result as built-in values, as the command line's JSON has it."""
        setting, estimator = self._facts.setting, self._facts.estimator
        return {
            "nobs": self.nobs,
            "bandwidth": self.bandwidth,
            "effects": [without_infinities(effect) for effect in self._facts.effects(alpha)],
            "outcome": setting.outcome,
            "exposure": setting.exposure,
            "design": prose.design(setting),
            "method": estimator.method,
            "weights": estimator.weights,
            "interact": bool(estimator.interact),
            "normalize": bool(estimator.normalize),
            "small_sample": bool(estimator.small_sample),
            "variance": estimator.variance,
            "kernel": self.kernel,
            "excluded": self.excluded,
            "diagnostics": self._diagnostics.to_dict(),
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        effects = (
            f"{e['contrast']} = {e['estimate']:.4g} ({e['se']:.4g})" for e in self._facts.effects()
        )
        return f"<Result: {'; '.join(effects)}; n = {self.nobs:,}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    # maketables finds these attributes by name, so it need not be installed. Some of its releases
    # read any object with `params` as statsmodels', and then look for the first two.

    @property
    def cov_type(self) -> str:
        """The kind of standard error."""
        return "network HAC" if self._facts.estimator.variance == "hac" else "Aronow-Samii"

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._facts.setting.outcome

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "z": "t", "ci_low": "ci95l", "ci_high": "ci95u"}
        return self.summary_frame().rename(columns=names).rename_axis("Coefficient")

    def __maketables_stat__(self, key: str) -> Any:
        facts = self._facts
        return {
            "N": self.nobs,
            "se_type": self.cov_type,
            "bandwidth": str(self.bandwidth),
            "kernel": self.kernel,
            "estimator": METHODS[
                facts.estimator.method if facts.columns else facts.estimator.weights
            ],
        }.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self.endog_names

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.cov_type, "clustervar": None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"bandwidth": "Bandwidth", "kernel": "Kernel", "estimator": "Estimator"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "bandwidth"]

"""What a method returns: draws in named blocks, their estimates, and the reasons not to trust them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from twostage_stan.diagnostics.estimates import Estimates
from twostage_stan.draws import Points

Arrays = dict[str, np.ndarray]


class Finding(NamedTuple):
    """A reason not to trust a fit."""

    kind: str
    message: str
    sites: tuple[int, ...] = ()  # the worst first
    remedy: str = ""  # if more of the method's work would not mend it


@dataclass
class Outcome:
    points: Points  # (chain, draw, site, column) of the model's layout, unconstrained
    hyper: Arrays  # (chain, draw) by name, with the fields' averages
    sites: Estimates  # (site, column)
    overall: Estimates  # in the order of `hyper`
    findings: list[Finding]
    # By label and on their own scales: (chain, draw) for a shared parameter, and (chain, draw, *levels)
    # for a term's effects.
    shared: Arrays = field(default_factory=dict)
    shared_estimates: dict[str, Estimates] = field(default_factory=dict)
    remedy: str = ""
    notes: list[str] = field(default_factory=list)
    site_checks: Arrays = field(default_factory=dict)  # (site,) columns of the diagnostics table
    sample_stats: Arrays = field(default_factory=dict)
    details: dict[str, object] = field(default_factory=dict)  # JSON: what ran
    pools: Arrays | None = None
    stage_one: np.ndarray | None = None  # like `points`: each site fitted alone

    @property
    def lowest_ess(self) -> float:
        """Of the sites' parameters, the shared ones and the effects. It is 0 if none can be told."""
        judged = (self.sites, *self.shared_estimates.values())
        return float(
            np.nan_to_num(min(np.fmin.reduce(one.ess, axis=None, initial=np.inf) for one in judged), posinf=0)
        )

    @property
    def curable(self) -> bool:
        """Whether more work might make it trustworthy, when it is not yet."""
        return bool(self.findings) and not any(finding.remedy for finding in self.findings)

    @property
    def advice(self) -> str:
        own = [finding.remedy for finding in self.findings if finding.remedy]
        return " ".join(dict.fromkeys(own)) or (self.remedy if self.findings else "")

    def means(self, labels: tuple[str, ...]) -> Arrays:
        """The posterior means by label, given those of a site's parameters."""
        shared = {label: estimates.mean for label, estimates in self.shared_estimates.items()}
        return dict(zip(labels, self.sites.mean.T, strict=True)) | shared

"""Effects other than a difference in means."""

from jaxtuples.estimators._estimands._compliers import ComplierEstimate, Compliers

__all__ = ["ComplierEstimate", "Compliers"]

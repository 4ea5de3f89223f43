"""Blocks of any make-up, with references that hold in small samples."""

from jaxtuples.estimators._blocked._blocked import Blocked
from jaxtuples.estimators._blocked._regularity import Regularity, regularity

__all__ = ["Blocked", "Regularity", "regularity"]

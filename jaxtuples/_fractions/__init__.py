"""The algebra of regular two-level fractions, on the host.

Arms and effects are bit masks, with factor 1 as the most significant bit.
"""

from jaxtuples._fractions._aberration import minimum_aberration, principal_block
from jaxtuples._fractions._aliases import Chain, alias_chains, effect_name, effects_up_to
from jaxtuples._fractions._fraction import Fraction
from jaxtuples._fractions._generators import Generators, generated, generators_of

__all__ = [
    "Chain",
    "Fraction",
    "Generators",
    "alias_chains",
    "effect_name",
    "effects_up_to",
    "generated",
    "generators_of",
    "minimum_aberration",
    "principal_block",
]

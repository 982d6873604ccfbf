"""Design criteria that take arguments. D, A and E are given by their letter."""

from optdesign.criteria.compound import Compound
from optdesign.criteria.constrained import Constrained
from optdesign.criteria.determinant import Ds
from optdesign.criteria.discrimination import T
from optdesign.criteria.doses import ED, TD
from optdesign.criteria.linear import C, L
from optdesign.criteria.prediction import G, I
from optdesign.criteria.spectral import Phi

__all__ = ["ED", "TD", "C", "Compound", "Constrained", "Ds", "G", "I", "L", "Phi", "T"]

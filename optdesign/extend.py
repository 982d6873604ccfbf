"""The classes to build on for a new kind of model, or a new distribution of the response.

The page on the architecture has a running example of each.
"""

from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.likelihoods.base import Likelihood
from optdesign.symbolic.model import model_from

__all__ = ["Kernel", "Likelihood", "model_from"]

"""From text to SymPy to NumPy: formulas, families, models and differential equations."""

from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.model import Model, bind, kernel_of, likelihood_of
from optdesign.symbolic.spec import from_spec, to_code, to_spec
from optdesign.symbolic.targets import Functions, compile_functions

__all__ = [
    "Functions",
    "Kernel",
    "Model",
    "bind",
    "compile_functions",
    "from_spec",
    "kernel_of",
    "likelihood_of",
    "to_code",
    "to_spec",
]

"""What is known of the parameters before the experiment."""

from optdesign.uncertainty.boxes import Hurwicz, Minimax, Regret
from optdesign.uncertainty.priors import Bayes

__all__ = ["Bayes", "Hurwicz", "Minimax", "Regret"]

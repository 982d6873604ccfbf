"""The 44 problems of Ali and Kaelo's Table 5, under their acronyms.

They come from Ali, Khompatraporn and Zabinsky (2005), Journal of Global Optimization 31,
635-672, by way of A. I. F. Vaz's AMPL models and the authors' code in GAMS World.
"""

from functools import partial

from benchmarks.swarms import scalable, small, tabulated
from benchmarks.swarms.runs import Landscape

PROBLEMS = {
    # With the usual decay of 0.2, which the printed figures fit; the collection has 0.02.
    "ACK": Landscape(scalable.ackley, 10, -30, 30),
    "AP": Landscape(small.aluffi_pentini, 2, -10, 10, -0.3523860738),
    "B1": Landscape(small.bohachevsky_1, 2, -50, 50),
    "B2": Landscape(small.bohachevsky_2, 2, -50, 50),
    "BL": Landscape(small.becker_lago, 2, -10, 10),
    "BR": Landscape(small.branin, 2, (-5, 0), (10, 15), 0.3978873577),
    "CB3": Landscape(small.camel_3, 2, -5, 5),
    "CB6": Landscape(small.camel_6, 2, -5, 5, -1.031628453),
    "CM": Landscape(scalable.cosine_mixture, 4, -1, 1, -0.4),
    "DA": Landscape(small.dekkers_aarts, 2, -20, 20, -24776.51834),
    "EP": Landscape(small.easom, 2, -10, 10, -1),
    "EXP": Landscape(scalable.exponential, 10, -1, 1, -1),
    "GP": Landscape(small.goldstein_price, 2, -2, 2, 3),
    "GRP": Landscape(tabulated.gulf, 3, (0.1, 0, 0), (100, 25.6, 5)),
    "GW": Landscape(scalable.griewank, 10, -600, 600),
    "H3": Landscape(tabulated.hartman, 3, 0, 1, -3.862782148),
    "H6": Landscape(tabulated.hartman, 6, 0, 1, -3.322368011),
    "HSK": Landscape(small.hosaki, 2, 0, (5, 6), -2.345811576),
    "HV": Landscape(small.helical_valley, 3, -10, 10),
    "KL": Landscape(tabulated.kowalik, 4, 0, 0.42, 0.0003074859887),
    "LM1": Landscape(scalable.levy_montalvo_1, 3, -10, 10),
    "LM2": Landscape(scalable.levy_montalvo_2, 10, -5, 5),
    "MC": Landscape(small.mccormick, 2, (-1.5, -3), (4, 3), -1.913222955),
    "MCP": Landscape(small.miele_cantrell, 4, -1, 1),
    "MGP": Landscape(tabulated.multi_gaussian, 2, -2, 2, -1.296954046),
    "ML": Landscape(tabulated.langerman, 10, 0, 10, -0.965),
    # The published minimiser is outside the published box; this is the least value inside.
    "MR": Landscape(tabulated.meyer_roth, 3, -10, 10, 0.001900147096),
    "MRP": Landscape(small.modified_rosenbrock, 2, -5, 5),
    "NF2": Landscape(tabulated.neumaier_2, 4, 0, 4),
    "NF3": Landscape(scalable.neumaier_3, 10, -100, 100, -210),
    "PP": Landscape(scalable.paviani, 10, 2, 10, -45.77846971),
    "PQ": Landscape(small.powell, 4, -10, 10),
    "PRD": Landscape(small.periodic, 2, -10, 10, 0.9),
    "RB": Landscape(scalable.rosenbrock, 10, -30, 30),
    "RG": Landscape(scalable.rastrigin, 10, -5.12, 5.12),
    "S5": Landscape(partial(tabulated.shekel, wells=5), 4, 0, 10, -10.15319968),
    "S7": Landscape(partial(tabulated.shekel, wells=7), 4, 0, 10, -10.40294057),
    "S10": Landscape(partial(tabulated.shekel, wells=10), 4, 0, 10, -10.53640982),
    "SBT": Landscape(scalable.shubert, 2, -10, 10, -186.7309088),
    "SF1": Landscape(small.schaffer_1, 2, -100, 100),
    "SF2": Landscape(scalable.schaffer, 2, -100, 100),
    "SIN": Landscape(scalable.sinusoidal, 20, 0, 180, -3.5),
    "SWF": Landscape(scalable.schwefel, 10, -500, 500),
    "WP": Landscape(small.wood, 4, -10, 10),
}

"""Annealed exchange: the one local search of exact designs.

A sweep visits every slot of a design, scores all its moves, and draws one with odds of
exp(−rise of the log loss / temperature). That is Cook and Nachtsheim's exchange (Technometrics 22,
315-324, 1980) with the cooling of Kirkpatrick, Gelatt and Vecchi (Science 220, 671-680, 1983). In
a layout, slots also trade their settings, and blocks change theirs.

While it is warm, a design may cross the linear limits. It pays their Lagrange multipliers, which
makes a run worth its cost, and a growing penalty that draws it to them. The best design that has
kept every rule then descends within the rules.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array, Index
from optdesign.search.context import SearchContext
from optdesign.search.exchange.compiled import Arrays, CompiledChains
from optdesign.search.exchange.general import GeneralChains
from optdesign.search.exchange.lattice import Product
from optdesign.search.exchange.losses import FORBIDDING, LatticeLosses, Slopes
from optdesign.search.exchange.rules import Runs

_STAGES = 20  # temperatures; the clock is read between them
_COLDEST = 0.3  # of the first temperature, at which a design has settled
_FIRMNESS = 0.3  # of a limit's price: the last penalty on each run by which a design misses it
_FROZEN = 0.03  # moves for each visit, below which the next stage is warmer instead
_MOLTEN, _QUICK = 0.4, 0.7  # with more moves than that nothing settles, so it cools by this factor
_MOST_DESCENTS = 100  # sweeps; only rounding could call for more
_BEFORE_THE_LIMIT = 0.8  # of the time that is left, so that the descent gets some too


class Chains(Protocol):
    """Designs `codes (b, m, axes)` that are being changed."""

    best: Index
    """Each at its lowest within the rules; as it stands, if it has never kept them."""

    def sweep(self, temperature: float, times: int, slopes: Slopes) -> int:
        """Visit every slot so many times, and return the number of moves made."""


class Exchange:
    """Improves designs on a lattice, by the compiled kernel wherever that serves."""

    def __init__(self, losses: LatticeLosses, context: SearchContext) -> None:
        self.losses, self._context = losses, context
        self._arrays = Arrays.of(losses)

    def seconds(self, slots: int, designs: int) -> float:
        """About how long one sweep takes. It depends on no clock, so that a seed fixes a design."""
        if self._arrays is None:
            return GeneralChains.seconds(self.losses, slots, designs)
        return designs * self._arrays.seconds(slots)

    def improve(self, codes: Index, lots: Array, temperature: float, sweeps: int) -> Index:
        """Anneal the designs `codes (b, m, axes)` with `lots (b, m)`, and then let them descend."""
        if sweeps:
            chains = self._chains(codes, lots)
            self._cool(chains, temperature, sweeps)
            codes = chains.best
        codes, lattice = self._descended(self._chains(codes, lots)), self.losses.lattice
        # The kernel lists no points of a product, and so it cannot keep a cap on their runs.
        if self._arrays is not None and isinstance(lattice, Product):
            designs = map(Runs, lattice.points(codes), lots)
            if (over := ~np.array([*map(self.losses.admissible.rules.allow, designs)])).any():
                crowded = GeneralChains(self.losses, codes[over], lots[over], self._context)
                codes[over] = self._descended(crowded)
        return codes

    def _descended(self, chains: Chains) -> Index:
        unpriced = 0 * self.losses.multipliers
        for _ in range(_MOST_DESCENTS):
            if not chains.sweep(0, 1, (unpriced, unpriced + FORBIDDING)) or self._context.is_over():
                break
        return chains.best

    def _chains(self, codes: Index, lots: Array) -> Chains:
        if self._arrays is None:
            return GeneralChains(self.losses, codes, lots, self._context)
        return CompiledChains(self._arrays, codes, lots, self._context)

    def _cool(self, chains: Chains, temperature: float, sweeps: int) -> None:
        """Under a time limit the stages are shortened, so that the last is still reached."""
        stages, began, prices = min(sweeps, _STAGES), clock.now(), self.losses.multipliers
        end, made = began + _BEFORE_THE_LIMIT * (clock.current().limit - began), 0
        ratio = _COLDEST ** (1 / max(stages - 1, 1))
        # Trades that cost nothing, or a choice among a few trials, make moves at any temperature.
        counted = self._arrays is not None and not self.losses.lattice.trading
        for stage in range(stages):
            times, now = sweeps // stages if made or end == np.inf else 1, clock.now()
            if end < np.inf and made and now > began:  # a coarse clock may not have moved yet
                affordable = int(made * max(end - now, 0) / (now - began) / (stages - stage))
                self._context.hurried |= affordable < times
                times = min(times, affordable)
            penalty = temperature + _FIRMNESS * prices * ratio ** (2 * (stages - 1 - stage))
            slopes = np.maximum(prices - penalty, 0), prices + penalty + self.losses.barriers
            moves, made = chains.sweep(temperature, times, slopes), made + times
            visits = times * chains.best[..., 0].size
            step = _QUICK if counted and moves > _MOLTEN * visits else ratio
            temperature *= 1 / ratio if moves < _FROZEN * visits else min(step, ratio)
            if self._context.is_over():
                return

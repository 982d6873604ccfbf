# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False
"""Sweeps of the exchange for determinants and traces. `compiled.Arrays` describes the input.

Let M = FᵀWF. When row i of F changes by δ, M loses uuᵀ and gains vvᵀ, where u = (WF)ᵢ / √Wᵢᵢ and
v = u + √Wᵢᵢ δ. So a move is scored from the products of u and v under the *metrics* M⁻¹ and, for
the trace of BM⁻¹, M⁻¹BM⁻¹ (Fedorov, Theory of Optimal Experiments, 1972, section 3.2). Sherman and
Morrison's formula keeps the metrics up to date.
"""

import numpy as np

from libc.math cimport INFINITY, exp, log, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

ctypedef Py_ssize_t index

cdef double LEAST_GAIN = 1e-10  # a smaller gain could be rounding, and lead in a circle
cdef double STEEP = 1e3  # an update that changes a determinant more may lose six digits


cdef inline double fmax(double a, double b) noexcept nogil:
    """As C's, which gives b where a is NaN, but without a call."""
    return a if a > b else b


cdef inline void add(double* to, double times, const double* row, index size) noexcept nogil:
    cdef index i
    for i in range(size):
        to[i] += times * row[i]


cdef inline double dot(const double* a, const double* b, index size) noexcept nogil:
    cdef index i
    cdef double total = 0
    for i in range(size):
        total += a[i] * b[i]
    return total


cdef inline void product(
    double* to, const double* symmetric, const double* row, index size
) noexcept nogil:
    cdef index i
    memset(to, 0, size * sizeof(double))
    for i in range(size):
        if row[i] != 0:
            add(to, row[i], symmetric + i * size, size)


cdef double invert(double* a, index size) noexcept nogil:
    """Gauss and Jordan's method on a positive definite matrix; return its log determinant."""
    cdef index i, j
    cdef double pivot, times, total = 0
    for i in range(size):
        pivot, a[i * size + i] = fmax(a[i * size + i], 1e-100), 1
        total += log(pivot)
        for j in range(size):
            a[i * size + j] /= pivot
        for j in range(size):
            if j != i:
                times, a[j * size + i] = a[j * size + i], 0
                add(a + j * size, -times, a + i * size, size)
    return total


cdef class Chain:
    """One design, whose `codes` it changes in place, and the `best` that has kept the rules."""

    cdef const index[::1] sizes, roles, offsets, starts, columns, places, link_starts, links
    cdef const index[::1] members
    cdef const index[:, ::1] strides, terms_of, moves, groups
    cdef const double[::1] lots, own, link_weights, weights, constants, limits, room, below, above
    cdef const double[:, ::1] values, loads
    cdef const double[:, :, ::1] dense, in_hand, targets
    cdef double power, degree, forbidding, overfull
    cdef bint listed, trading
    cdef index slots, axes, parts, size, count, age

    cdef index[::1] changed, marks, offered
    cdef readonly index[:, ::1] codes
    cdef index[:, ::1] lowest, entries, trial, former
    cdef double[::1] losses, saved_losses, excess, taken, changes, totals, delta
    cdef double[:, ::1] work, removed, slopes, squares, spare
    cdef double[:, :, ::1] rows, variances
    cdef double[:, :, :, ::1] metrics, saved
    cdef uint64_t state
    cdef readonly double log_loss, record

    def __init__(self, arrays, codes, best, lots, seed):
        (
            self.sizes, self.roles, self.moves, self.groups, self.members, self.trading,
            self.offsets, self.strides, self.terms_of, self.starts, self.columns, self.values,
            self.listed, self.dense, self.own, self.link_starts, self.links, self.link_weights,
            self.loads, self.limits, self.places, self.room, self.forbidding, self.in_hand,
            self.targets, self.weights, self.constants, self.power, self.degree,
        ) = arrays
        self.codes, self.lowest, self.lots, self.state = codes, best, lots, seed
        self.slots, self.axes = codes.shape
        self.parts, self.size = self.in_hand.shape[0], self.in_hand.shape[1]
        self.count = 2 if len(self.targets) else 1
        self.entries = np.ascontiguousarray(arrays.offsets + codes @ arrays.strides)
        self.trial, self.former = np.zeros((2, self.slots + 1, self.axes), np.intp)
        self.changed, self.marks = np.zeros((2, self.slots + self.size + 1), np.intp)
        self.losses, self.saved_losses = np.zeros((2, self.parts))
        self.changes, self.totals = np.zeros((2, len(self.moves)))
        self.offered = np.zeros(len(self.moves), np.intp)
        self.slopes, self.squares = np.zeros((2, self.count, len(self.moves)))
        self.spare = np.zeros((2, len(self.loads) if self.listed else len(self.moves)))
        self.excess, self.taken = np.zeros(len(self.limits)), np.zeros(len(self.room))
        self.work, self.removed = np.zeros((4, self.size)), np.zeros((self.parts, self.size))
        self.delta, self.rows = np.zeros(self.size), np.zeros((self.parts, self.slots, self.size))
        self.variances = np.zeros((self.parts, self.count, len(self.loads) if self.listed else 0))
        self.metrics, self.saved = np.zeros((2, self.parts, self.count, self.size, self.size))
        self.record = INFINITY
        with nogil:
            self.refresh()
            self.note_record()

    def sweep(self, double temperature, index times, slopes):
        """Visit every slot so many times, and return the number of moves made."""
        cdef index _, slot, group, made = 0
        self.below, self.above = slopes
        with nogil:
            for _ in range(times):
                for slot in range(self.slots):
                    if self.lots[slot] > 0:
                        made += self.visit(slot, temperature)
                    if self.trading:
                        made += self.trade(slot, temperature)
                for group in range(self.groups.shape[0]):
                    made += self.regroup(group, temperature)
        return made

    def scores(self, index slot, slopes):
        """By how much each move of a slot would raise the log loss with its penalties."""
        self.below, self.above = slopes
        count, changes = self.score(slot, INFINITY), np.full(len(self.moves), np.inf)
        changes[self.offered[:count]] = self.changes[:count]
        return changes

    cdef inline double uniform(self) noexcept nogil:
        """SplitMix64 (Steele, Lea and Flood, OOPSLA 2014, 453-472)."""
        self.state += 0x9E3779B97F4A7C15ULL
        cdef uint64_t z = (self.state ^ (self.state >> 30)) * 0xBF58476D1CE4E5B9ULL
        z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
        return (((z ^ (z >> 31)) >> 11) + 0.5) / 9007199254740992.0

    cdef bint visit(self, index slot, double temperature) noexcept nogil:
        """Move a slot, or leave it, with odds of exp(−rise / temperature).

        Half of that exponent is spent on a random cutoff, which rules out most moves cheaply.
        """
        cdef index i, chosen = -1
        cdef double least = 0, total, odds, warm = 2 * temperature
        cdef double cutoff = -warm * log(self.uniform())
        cdef index count = self.score(slot, cutoff)
        for i in range(count):
            if self.changes[i] < least - LEAST_GAIN:
                least, chosen = self.changes[i], self.offered[i]
        if temperature > 0:
            total, chosen = exp(least / warm), -1
            for i in range(count):
                if self.changes[i] < cutoff:
                    odds = exp((least - self.changes[i]) / warm)
                    total += odds
                    if self.uniform() * total < odds:
                        chosen = self.offered[i]
        if chosen < 0:
            return False
        self.propose(0, slot)
        self.trial[0, self.moves[chosen, 0]] = self.moves[chosen, 1]
        self.accept(1)
        return True

    cdef bint trade(self, index slot, double temperature) noexcept nogil:
        """Offer a slot the free settings of a random other, in return for its own."""
        cdef index axis, other = <index>(self.uniform() * self.slots)
        cdef bint useful = False
        self.propose(0, slot)
        self.propose(1, other)
        for axis in range(self.axes):
            if self.roles[axis] == -1 and self.trial[0, axis] != self.trial[1, axis]:
                self.trial[0, axis], self.trial[1, axis] = self.trial[1, axis], self.trial[0, axis]
                useful = True
        return useful and self.attempt(2, temperature)

    cdef bint regroup(self, index group, double temperature) noexcept nogil:
        """Offer the slots of a block another level of an axis that they share."""
        cdef index axis = self.groups[group, 0], first = self.groups[group, 1]
        cdef index i, count = self.groups[group, 2] - first
        cdef index step = 1 + <index>(self.uniform() * (self.sizes[axis] - 1))
        for i in range(count):
            self.propose(i, self.members[first + i])
            self.trial[i, axis] = (self.trial[i, axis] + step) % self.sizes[axis]
        return self.attempt(count, temperature)

    cdef inline void propose(self, index place, index slot) noexcept nogil:
        self.changed[place] = slot
        memcpy(&self.trial[place, 0], &self.codes[slot, 0], self.axes * sizeof(index))
        memcpy(&self.former[place, 0], &self.codes[slot, 0], self.axes * sizeof(index))

    cdef bint attempt(self, index count, double temperature) noexcept nogil:
        """Try the proposed moves together, and make them by Metropolis's rule."""
        cdef index i, age = self.age
        cdef size_t length = self.parts * self.count * self.size * self.size * sizeof(double)
        cdef double log_loss = self.log_loss, rise = -self.log_loss - self.penalty()
        memcpy(&self.saved[0, 0, 0, 0], &self.metrics[0, 0, 0, 0], length)
        memcpy(&self.saved_losses[0], &self.losses[0], self.parts * sizeof(double))
        for i in range(count):
            self.move(self.changed[i], &self.trial[i, 0], False)
        rise += self.log_loss + self.penalty()
        for i in range(count):
            self.place(self.changed[i], &self.former[i, 0])
        memcpy(&self.metrics[0, 0, 0, 0], &self.saved[0, 0, 0, 0], length)
        memcpy(&self.losses[0], &self.saved_losses[0], self.parts * sizeof(double))
        self.log_loss, self.age = log_loss, age
        if not rise < -temperature * log(self.uniform()) - LEAST_GAIN:
            return False
        self.accept(count)
        return True

    cdef void accept(self, index count) noexcept nogil:
        """Make the proposed moves. Starting afresh now and then keeps the updates from drifting."""
        cdef index i
        for i in range(count):
            self.move(self.changed[i], &self.trial[i, 0], self.listed)
        if self.age > 8 * (self.slots + self.size):
            self.refresh()
        self.note_record()

    cdef void note_record(self) noexcept nogil:
        cdef index rule
        cdef bint kept = self.overfull < 0.5
        for rule in range(self.limits.shape[0]):
            kept = kept and self.excess[rule] <= 0
        if self.record == INFINITY or (kept and self.log_loss < self.record - LEAST_GAIN):
            memcpy(&self.lowest[0, 0], &self.codes[0, 0], self.slots * self.axes * sizeof(index))
            self.record = self.log_loss if kept else INFINITY

    cdef inline double price(self, index rule, double excess) noexcept nogil:
        return excess * (self.above[rule] if excess > 0 else self.below[rule])

    cdef double penalty(self) noexcept nogil:
        cdef index rule
        cdef double total = self.forbidding * self.overfull
        for rule in range(self.limits.shape[0]):
            total += self.price(rule, self.excess[rule])
        return total

    cdef inline double overflow(self, index entry, double lot) noexcept nogil:
        """How many more runs lie beyond the room of a point, once it has gained a lot."""
        cdef double over = self.taken[self.places[entry]] - self.room[self.places[entry]]
        return fmax(over + lot, 0) - fmax(over, 0)

    cdef inline double gather(self, double total, index part, double loss) noexcept nogil:
        """Add a part's log loss to a mean of logs, a mean of exponentials or a maximum."""
        if self.power == INFINITY:
            return fmax(total, loss) if part else loss
        loss = self.weights[part] * (exp(loss - self.log_loss) if self.power else loss)
        return total + loss if part else loss

    cdef inline double gathered(self, double total) noexcept nogil:
        return self.log_loss + log(total) if self.power == 1 else total

    cdef void aggregate(self) noexcept nogil:
        cdef index part
        cdef double total = 0
        self.log_loss = self.losses[0]
        for part in range(self.parts):
            total = self.gather(total, part, self.losses[part])
        self.log_loss = self.gathered(total)

    cdef inline double along(self, index part, index entry, const double* row) noexcept nogil:
        cdef index i, first = self.starts[entry], count = self.starts[entry + 1] - first
        cdef const double* values = &self.values[part, first]
        cdef const index* columns = &self.columns[first]
        cdef double even = 0, odd = values[0] * row[columns[0]] if count & 1 else 0
        for i in range(count & 1, count, 2):  # two sums, so that neither waits for the other
            even += values[i] * row[columns[i]]
            odd += values[i + 1] * row[columns[i + 1]]
        return even + odd

    cdef void heights(
        self, double* to, index part, index first, index count, const double* row
    ) noexcept nogil:
        """The same for a run of entries. Dense columns go four at a time, which saves stores."""
        cdef index i, j, step = self.dense.shape[2], whole = self.size - self.size % 4
        cdef const double* column
        cdef double a, b, c, d
        if not step:
            for i in range(count):
                to[i] = self.along(part, first + i, row)
            return
        memset(to, 0, count * sizeof(double))
        for j in range(0, whole, 4):
            column = &self.dense[part, j, first]
            a, b, c, d = row[j], row[j + 1], row[j + 2], row[j + 3]
            for i in range(count):
                to[i] += (a * column[i] + b * column[i + step]) + (
                    c * column[i + 2 * step] + d * column[i + 3 * step]
                )
        for j in range(whole, self.size):
            add(to, row[j], &self.dense[part, j, first], count)

    cdef inline void enter(self, index slot, index entry, double sign) noexcept nogil:
        """Add an entry to the row and the loads of a slot, or take it away."""
        cdef index i, part
        for part in range(self.parts):
            for i in range(self.starts[entry], self.starts[entry + 1]):
                self.rows[part, slot, self.columns[i]] += sign * self.values[part, i]
        for i in range(self.limits.shape[0]):
            self.excess[i] += sign * self.lots[slot] * self.loads[entry, i]
        self.overfull += self.overflow(entry, sign * self.lots[slot])
        self.taken[self.places[entry]] += sign * self.lots[slot]

    cdef void place(self, index slot, const index* codes) noexcept nogil:
        cdef index axis, i, term
        for axis in range(self.axes):
            if codes[axis] != self.codes[slot, axis]:
                for i in range(1, self.terms_of[axis, 0] + 1):
                    term = self.terms_of[axis, i]
                    self.enter(slot, self.entries[slot, term], -1)
                    self.entries[slot, term] += self.shift(slot, axis, codes[axis], term)
                    self.enter(slot, self.entries[slot, term], 1)
                self.codes[slot, axis] = codes[axis]

    cdef inline index shift(self, index slot, index axis, index level, index term) noexcept nogil:
        return self.strides[axis, term] * (level - self.codes[slot, axis])

    cdef double contribution(self, index part, index slot, double* u) noexcept nogil:
        """Write u, and return √Wᵢᵢ."""
        cdef index i
        cdef double root = sqrt(self.own[slot] * self.lots[slot])
        memset(u, 0, self.size * sizeof(double))
        add(u, root, &self.rows[part, slot, 0], self.size)
        for i in range(self.link_starts[slot], self.link_starts[slot + 1]):
            add(u, self.link_weights[i] / root, &self.rows[part, self.links[i], 0], self.size)
        return root

    cdef void refresh(self) noexcept nogil:
        """Compute everything from the codes alone."""
        cdef index part, slot, i, j, entry, size = self.size
        cdef double root, total
        cdef double* u = &self.work[0, 0]
        cdef double* inverse
        self.rows[...], self.taken[...], self.overfull, self.age = 0, 0, 0, 0
        for i in range(self.limits.shape[0]):
            self.excess[i] = -self.limits[i]
        for slot in range(self.slots):
            for i in range(self.offsets.shape[0]):
                self.enter(slot, self.entries[slot, i], 1)
        for part in range(self.parts):
            inverse = &self.metrics[part, 0, 0, 0]
            memcpy(inverse, &self.in_hand[part, 0, 0], size * size * sizeof(double))
            for slot in range(self.slots):
                root = self.contribution(part, slot, u)
                for i in range(size):
                    if self.rows[part, slot, i] != 0:
                        add(inverse + i * size, root * self.rows[part, slot, i], u, size)
            total = -invert(inverse, size) / self.degree
            if self.count > 1:
                total = log(dot(inverse, &self.targets[part, 0, 0], size * size))
                for i in range(size):
                    product(u, &self.targets[part, 0, 0], inverse + i * size, size)
                    product(&self.metrics[part, 1, i, 0], inverse, u, size)
            self.losses[part] = self.constants[part] + total
            for j in range(self.count):
                for entry in range(self.variances.shape[2]):
                    total = 0
                    for i in range(self.starts[entry], self.starts[entry + 1]):
                        total += self.values[part, i] * self.along(
                            part, entry, &self.metrics[part, j, self.columns[i], 0]
                        )
                    self.variances[part, j, entry] = total
        self.aggregate()

    cdef void move(self, index slot, const index* codes, bint listed) noexcept nogil:
        cdef index part
        cdef double root = 0
        cdef double* v = &self.work[0, 0]
        for part in range(self.parts):
            root = self.contribution(part, slot, &self.removed[part, 0])
        self.place(slot, codes)
        for part in range(self.parts if root > 0 else 0):
            self.contribution(part, slot, v)
            self.update(part, v, 1, listed)
            self.update(part, &self.removed[part, 0], -1, listed)
        self.aggregate()

    cdef void update(self, index part, const double* z, double sign, bint listed) noexcept nogil:
        """Add ±zzᵀ to M. With y = M⁻¹z the metrics lose c yyᵀ, and c (yqᵀ + qyᵀ)."""
        cdef index i, metric, size = self.size, entries = self.variances.shape[2]
        cdef double ratio, c, fall
        cdef double* heights
        cdef double* variances
        cdef const double* of_y = &self.spare[0, 0]
        cdef double* y = &self.work[1, 0]
        cdef double* q = &self.work[2, 0]
        product(y, &self.metrics[part, 0, 0, 0], z, size)
        ratio = fmax(1 + sign * dot(z, y, size), 1e-100)
        self.age += 1 if 1 / STEEP < ratio < STEEP else 8 * (self.slots + size)
        c = sign / ratio
        for i in range(size):
            add(&self.metrics[part, 0, i, 0], -c * y[i], y, size)
        if self.count == 1:
            self.losses[part] -= log(ratio) / self.degree
        else:
            product(q, &self.metrics[part, 1, 0, 0], z, size)
            fall = c * dot(z, q, size)
            self.losses[part] += log(1 - fall * exp(self.constants[part] - self.losses[part]))
            add(q, -fall / 2, y, size)
            for i in range(size):
                add(&self.metrics[part, 1, i, 0], -c * y[i], q, size)
                add(&self.metrics[part, 1, i, 0], -c * q[i], y, size)
        for metric in range(self.count if listed else 0):
            heights, variances = &self.spare[metric, 0], &self.variances[part, metric, 0]
            self.heights(heights, part, 0, entries, q if metric else y)
            for i in range(entries):
                variances[i] -= (1 + metric) * c * of_y[i] * heights[i]

    cdef double charge(self, index slot, index axis, index level) noexcept nogil:
        """What a move adds to the penalty."""
        cdef index rule, i, term, entry = self.entries[slot, 0]
        cdef double load, lot = self.lots[slot], total = 0
        term = entry + self.shift(slot, axis, level, 0)
        if self.places[term] != self.places[entry]:
            total = self.forbidding * (self.overflow(term, lot) + self.overflow(entry, -lot))
        for rule in range(self.limits.shape[0]):
            load = 0
            for i in range(1, self.terms_of[axis, 0] + 1):
                term = self.terms_of[axis, i]
                entry = self.entries[slot, term]
                load += self.loads[entry + self.shift(slot, axis, level, term), rule]
                load -= self.loads[entry, rule]
            load = self.excess[rule] + lot * load
            total += self.price(rule, load) - self.price(rule, self.excess[rule])
        return total

    cdef index difference(self, index part, index slot, index axis, index level) noexcept nogil:
        """Write the nonzero values of δ to `delta` and their columns to `changed`; count them."""
        cdef index i, j, side, entry, column, count = 0
        for i in range(1, self.terms_of[axis, 0] + 1):
            entry = self.entries[slot, self.terms_of[axis, i]]
            for side in range(2):
                for j in range(self.starts[entry], self.starts[entry + 1]):
                    column = self.columns[j]
                    if self.marks[column] >= count or self.changed[self.marks[column]] != column:
                        self.marks[column], self.changed[count] = count, column
                        self.delta[count], count = 0, count + 1
                    self.delta[self.marks[column]] += (2 * side - 1) * self.values[part, j]
                entry += self.shift(slot, axis, level, self.terms_of[axis, i])
        return count

    cdef void of_a_list(self, index part, index slot, index metric, double root) noexcept nogil:
        """Write for each move of a slot the slope of δ along u and its square, under a metric.

        The moves lead to a run of entries, whose own squares are known.
        """
        cdef index move, moves = self.moves.shape[0], own = self.codes[slot, self.moves[0, 0]]
        cdef index first = self.entries[slot, 0] - own
        cdef double* slopes = &self.slopes[metric, 0]
        cdef double* squares = &self.squares[metric, 0]
        cdef const double* inner = slopes
        cdef const double* variances = &self.variances[part, metric, first]
        cdef double* line = &self.work[3, 0]
        cdef double level, variance = variances[own], twice = 2 / root
        self.heights(slopes, part, first, moves, &self.work[1 + metric, 0])
        if self.link_starts[slot + 1] > self.link_starts[slot]:  # u is no multiple of the row
            product(line, &self.metrics[part, metric, 0, 0], &self.rows[part, slot, 0], self.size)
            self.heights(&self.spare[0, 0], part, first, moves, line)
            inner, twice = &self.spare[0, 0], 2
        for move in range(moves):
            squares[move] = variances[move] - twice * inner[move] + variance
        level = slopes[own]
        for move in range(moves):
            slopes[move] -= level

    cdef void of_a_move(self, index part, index slot, index move) noexcept nogil:
        """The same from the few columns in which δ is not 0."""
        cdef index metric, i, j, count = 0, axis = self.moves[move, 0], level = self.moves[move, 1]
        cdef double slope, square, inner
        cdef const double* line
        if level != self.codes[slot, axis]:
            count = self.difference(part, slot, axis, level)
        for metric in range(self.count):
            slope = square = 0
            for i in range(count):
                line = &self.metrics[part, metric, self.changed[i], 0]
                inner = self.delta[i] * line[self.changed[i]] / 2
                for j in range(i):
                    inner += self.delta[j] * line[self.changed[j]]
                square += 2 * self.delta[i] * inner
                slope += self.delta[i] * self.work[1 + metric, self.changed[i]]
            self.slopes[metric, move], self.squares[metric, move] = slope, square

    cdef const double* gains(self, index part, index slot) noexcept nogil:
        """The factor by which each move would raise a part's determinant, or lower its trace."""
        cdef index metric, move, moves = self.moves.shape[0], last = self.count - 1
        cdef double* u = &self.work[0, 0]
        cdef double* gains = &self.spare[0, 0]
        cdef double root = self.contribution(part, slot, u), trace, ratio, change
        cdef double uu = 0, ub = 0, uv, vv, uvb, vvb
        for metric in range(self.count):
            product(&self.work[1 + metric, 0], &self.metrics[part, metric, 0, 0], u, self.size)
            if self.listed:
                self.of_a_list(part, slot, metric, root)
        for move in range(0 if self.listed else moves):
            self.of_a_move(part, slot, move)
        # Under M⁻¹, and for a trace under the second metric, whose products end in b.
        cdef const double* slopes = &self.slopes[0, 0]
        cdef const double* squares = &self.squares[0, 0]
        cdef const double* slopes_b = &self.slopes[last, 0]
        cdef const double* squares_b = &self.squares[last, 0]
        uu, ub = dot(u, &self.work[1, 0], self.size), dot(u, &self.work[1 + last, 0], self.size)
        trace = exp(self.losses[part] - self.constants[part]) if last else 0
        for move in range(moves):
            uv = uu + root * slopes[move]
            vv = uv + root * (slopes[move] + root * squares[move])
            gains[move] = ratio = fmax((1 - uu) * (1 + vv) + uv * uv, 1e-100)
            if last:
                uvb = ub + root * slopes_b[move]
                vvb = uvb + root * (slopes_b[move] + root * squares_b[move])
                change = (1 + vv) * ub - (1 - uu) * vvb - 2 * uv * uvb
                gains[move] = trace * ratio / (trace * ratio + change)
        return gains

    cdef index score(self, index slot, double cutoff) noexcept nogil:
        """List as `offered` the moves that may rise by less than the cutoff, and count them.

        Most are ruled out by −log gain ≥ 1 − gain, which saves the logarithm. The rest have their
        `changes` written in the order of the list.
        """
        cdef index part, move, axis, level, i, count = 0, moves = self.moves.shape[0]
        cdef bint charged = self.limits.shape[0] or self.room.shape[0] > 1
        cdef double charge, loss, reach = self.degree if self.parts == 1 else 0
        cdef double least = fmax(1 - reach * cutoff, 0) if reach and not charged else 0
        cdef const double* gains = self.gains(0, slot)
        for move in range(moves):
            if gains[move] > least:
                axis, level = self.moves[move, 0], self.moves[move, 1]
                if level != self.codes[slot, axis]:
                    charge = self.charge(slot, axis, level) if charged else 0
                    if not (reach and 1 - gains[move] > reach * (cutoff - charge)):
                        self.offered[count], self.changes[count], count = move, charge, count + 1
        for part in range(self.parts):
            gains = self.gains(part, slot) if part else gains
            for i in range(count):
                if gains[self.offered[i]] > 0:
                    loss = self.losses[part] - log(gains[self.offered[i]]) / self.degree
                    self.totals[i] = self.gather(self.totals[i], part, loss)
                else:
                    self.changes[i] = INFINITY
        for i in range(count):
            if self.changes[i] < INFINITY:
                self.changes[i] += self.gathered(self.totals[i]) - self.log_loss
        return count

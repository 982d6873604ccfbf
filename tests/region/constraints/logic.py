"""Random logical constraints: each as text in a random spelling, and as plain Python."""

import operator
from typing import Any, NamedTuple

from hypothesis import strategies as st

TEXT = {"g": ["p", "q", "r"], "h": ["p", "u"]}
NUMBERS = {"k": [0, 1, 2, 3], "m": [-1, 0.5, 2]}
SIGNS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
MIRROR = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


class Rule(NamedTuple):
    text: str
    holds: Any

    def __repr__(self):
        return repr(self.text)


@st.composite
def compared(draw, left, value, limit, signs=tuple(SIGNS)):
    sign = draw(st.sampled_from(signs))
    text = draw(st.sampled_from([f"{left} {sign} {limit!r}", f"{limit!r} {MIRROR[sign]} {left}"]))
    return Rule(text, lambda run: SIGNS[sign](value(run), limit))


@st.composite
def member(draw, name, levels):
    some = draw(st.lists(st.sampled_from(levels), min_size=1, max_size=2, unique=True))
    listed = ", ".join(map(repr, some))
    spellings = [
        f"{name} %in% c({listed})",
        f"{name} in [{listed}]",
        f"!({name} not in ({listed},))",
        " | ".join(f"{name} == {level!r}" for level in some),
    ]
    return Rule(draw(st.sampled_from(spellings)), lambda run: run[name] in some)


@st.composite
def comparison(draw, numeric):
    """On the numeric factors, among which x and y lie between 0 and 2."""
    a, b = draw(st.permutations(numeric))[:2]
    limit, order = draw(st.sampled_from([0.5, 1, 1.5])), ("<", "<=", ">", ">=")
    return draw(
        st.one_of(
            compared(a, lambda run: run[a], draw(st.sampled_from([0, 0.5, 1, 2]))),
            compared(f"{a} + {b}", lambda run: run[a] + run[b], limit, order),
            compared(f"{a} - {b}", lambda run: run[a] - run[b], 0),
            compared(f"{a} * {b}", lambda run: run[a] * run[b], 0),
            compared(f"{a}^2 + {b}^2", lambda run: run[a] ** 2 + run[b] ** 2, limit, order),
            compared(f"{a} * ({a} - 1)", lambda run: run[a] * (run[a] - 1), 0),
            compared(f"pmin({a}, {b})", lambda run: min(run[a], run[b]), limit),
            compared(f"abs({a} - 1)", lambda run: abs(run[a] - 1), 0.5),
            compared(f"floor({a}) + {b}", lambda run: run[a] // 1 + run[b], limit, order),
            compared(f"{a} %% 1", lambda run: run[a] % 1, 0.5),
        )
    )


@st.composite
def joined(draw, inner):
    a, b, c = draw(inner), draw(inner), draw(inner)
    x, y, z = (f"({rule.text})" for rule in (a, b, c))

    def count(run):
        return a.holds(run) + b.holds(run) + c.holds(run)

    options = [
        ([f"!{x}", f"not {x}", f"{x} == FALSE"], lambda run: not a.holds(run)),
        (
            [f"{x} & {y}", f"{x} and {y}", f"{x} && {y}", f"{x} * {y} == 1", f"!(!{x} | !{y})"],
            lambda run: a.holds(run) and b.holds(run),
        ),
        (
            [f"{x} | {y}", f"{x} or {y}", f"{x} + {y} > 0", f"ifelse({x}, TRUE, {y})"],
            lambda run: a.holds(run) or b.holds(run),
        ),
        ([f"xor({x}, {y})", f"{x} != {y}"], lambda run: a.holds(run) != b.holds(run)),
        ([f"ifelse({x}, {y}, {z})"], lambda run: (b if a.holds(run) else c).holds(run)),
        ([f"{x} + {y} + {z} <= 1", f"{x} + {y} + {z} < 2"], lambda run: count(run) <= 1),
        ([f"{x} + {y} + {z} >= 2"], lambda run: count(run) >= 2),
    ]
    spellings, holds = draw(st.sampled_from(options))
    return Rule(draw(st.sampled_from(spellings)), holds)


def rules(numeric):
    """Constraints on the text factors and on the `numeric` ones."""
    leaves = st.one_of(
        comparison(numeric),
        comparison(numeric),
        member("g", TEXT["g"]),
        member(numeric[0], [0, 1, 2]),
        compared("h", lambda run: run["h"], "u", ("==", "!=")),
        st.just(Rule("g != h", lambda run: run["g"] != run["h"])),
    )
    return st.one_of(joined(leaves), joined(leaves | joined(leaves)))

"""Keeps a criterion function working that was written with the names of version 0.1."""

from __future__ import annotations

from typing import Any

_EARLIER = {
    "log_loss": "level",
    "quick_log_loss": "quick_level",
    "nonsmooth": "creased",
    "degenerate": "rough",
}
_SYNONYMS = _EARLIER | {earlier: name for name, earlier in _EARLIER.items()}


class EarlierNames:
    """Whatever a subclass defines or an instance sets under one name, it has under the other."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = dict(vars(cls))
        for name, synonym in _SYNONYMS.items():
            if name in own and synonym not in own:
                setattr(cls, synonym, own[name])

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in _SYNONYMS:
            super().__setattr__(_SYNONYMS[name], value)

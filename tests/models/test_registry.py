from pathlib import Path

import pytest

from optdesign import models
from optdesign.errors import InputError

NAMES = set(models.__all__) - {"candidate", "catalogue", "example"}


def test_catalogue_describes_every_model():
    table = models.catalogue().set_index("name")
    assert sorted(table.index) == sorted(NAMES)
    assert table.loc["scheffe", "region"].endswith("x3 in [0, 1], x1 + x2 + x3 == 1")
    assert "binomial" in table.loc["logistic", "formula"]


def test_manual_names_every_model():
    page = (Path(__file__).parents[2] / "docs/reference/catalogue.md").read_text(encoding="utf-8")
    assert [name for name in NAMES if f"| `{name}(" not in page] == []


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("michaelis-menten", {}, "Did you mean 'michaelis_menten'"),
        ("polynomial", {"degre": 3}, "Did you mean 'degree'"),
        ("emax", {"degree": 3}, "takes no options"),
        ("polynomial", {"degree": 2.5}, "degree must be a whole number"),
        ("response_surface", {"factors": 100, "degree": 100}, "more than 500 terms"),
        ("scheffe", {"components": 1}, "components must be a whole number from 2"),
        ("scheffe", {"degree": 4}, "special=True"),
        ("beta", {"scale": -1}, "scale must be a positive number"),
        ("linear_interpolation", {"doses": 5}, "list of numbers"),
    ],
)
def test_bad_requests(name, options, message):
    with pytest.raises(InputError, match=message):
        models.example(name, **options)

"""The compiled margins against those in torch."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from pyro_stargp.margins import compiled
from pyro_stargp.margins.limits import OBSERVED, Limits
from pyro_stargp.margins.link import Link
from tests.margins.test_margin import LINKS, SITES, TIMES, WARMING, conditions, margin, normal

ALL_LINKS = LINKS | {
    "capped": Link(Limits(None, 2.0, 5.0), 0.7, 1.0),
    "squared": Link(Limits(0.0, None, 5.0), 0.7, 2.0),
    "rain": Link(Limits(0.0, None, 5.0, lower_atom=True), 0.7, 3.0),
    "cloud": Link(Limits(0.0, 8.0, 8.0, lower_atom=True, upper_atom=True)),
}
EXACT = {"rtol": 1e-9, "atol": 1e-9, "equal_nan": True}


@pytest.mark.parametrize("shaped", [False, True])
@pytest.mark.parametrize("link", ALL_LINKS.values(), ids=ALL_LINKS)
def test_both_directions_agree_with_torch(link, shaped):
    own, u, kinds = margin(link, shaped=shaped), 2.5 * normal(3, TIMES, SITES), None
    each_its_own = conditions(torch.stack([WARMING, 2 * WARMING - 1, WARMING / 2]))
    if own.has_atom:
        kinds = (torch.arange(u.numel()).view(u.shape) % (2 + link.limits.upper_atom) - 1).to(torch.int8)
        u = u.where(kinds == OBSERVED, u.abs())
    for context in (conditions(), each_its_own):
        y = own.to_data(u, kinds, context)
        assert_close(compiled.to_data(own, u, kinds, context), y, **EXACT)
        found, expected = compiled.standardize(own, y, context), own.standardize(y, context)
        assert_close(found, (*expected[:2], expected[2].expand_as(y)), **EXACT)


@pytest.mark.parametrize("name", ["positive", "fraction", "capped"])
def test_values_on_a_bound_past_it_and_missing(name):
    own = margin(replace(ALL_LINKS[name], least=1e-3))
    y = torch.tensor([0.0, 1.0, 2.0, -1.0, 3.0, torch.nan]).double()[:, None, None].expand(-1, TIMES, SITES)
    assert_close(compiled.standardize(own, y, conditions()), own.standardize(y, conditions()), **EXACT)

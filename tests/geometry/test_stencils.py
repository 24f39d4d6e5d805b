import numpy as np
import pytest

import pyro_stargp as sg
from pyro_stargp.geometry.stencils import has_even_steps, match_resolution, repeats_each_frame

SITES = np.random.default_rng(0).random((60, 2))


def structure_at(days, ordering="time"):
    return sg.build_structure(SITES, np.array(days)[:, None], scales=sg.Scales(1, 100), ordering=ordering)


@pytest.mark.parametrize("num_lags", [1, 2])
def test_a_place_sees_only_its_own_resolution_or_coarser(num_lags):
    neighbors = match_resolution(structure_at(range(5)), num_lags).neighbors.reshape(5, 60, -1)
    for frame, rank in np.ndindex(5, 60):
        seen = neighbors[frame, rank][neighbors[frame, rank] >= 0]
        frames, ranks = np.divmod(seen, 60)
        assert len(set(seen)) == len(seen)
        assert (frames >= frame - num_lags).all() and (ranks <= max(rank, 15)).all()
        assert frame == 0 or (frame - 1) * 60 + rank in seen
        assert rank == 0 or frame in frames
    later = neighbors[num_lags:]
    np.testing.assert_array_equal(np.diff(later, axis=0)[later[1:] >= 0], 60)


def test_where_stencils_apply():
    months = structure_at([0, 31, 59, 90])
    assert repeats_each_frame(months) and has_even_steps(months)
    assert not has_even_steps(structure_at([0, 1, 3]))
    assert not repeats_each_frame(structure_at(range(4), "maximin"))
    assert not repeats_each_frame(sg.build_structure(SITES))

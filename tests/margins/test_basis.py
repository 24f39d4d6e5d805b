import numpy as np
import pytest
import torch

from pyro_stargp.margins.basis import Basis, Domain, Nodes
from pyro_stargp.margins.context import Calendar, Context

STEPS = np.arange(240.0)
CALENDAR = Calendar(STEPS, STEPS / 120 % 1, STEPS / 8 % 1, 120.0, 8.0)
WARMING = np.linspace(0, 4, len(STEPS))
DOMAIN = Domain(STEPS[-1], None, np.array([0.0]), np.array([4.0]))
YEAR, DAY = 2 * np.pi * STEPS / 120, 2 * np.pi * STEPS / 8


def conditions(warming=WARMING, calendar=CALENDAR, domain=DOMAIN):
    return domain.conditions(Context(torch.as_tensor(warming)[..., None], calendar=calendar))


def miss(basis, series):
    design = basis(conditions())[0].numpy()
    assert np.linalg.matrix_rank(design) == design.shape[1]
    return np.abs(design @ np.linalg.lstsq(design, series)[0] - series).max()


@pytest.mark.parametrize(
    ("basis", "poorer", "series"),
    [
        (Basis(year=2), Basis(year=1), 3 + np.sin(2 * YEAR + 1)),
        (Basis(day=1), Basis(year=3), np.cos(DAY - 2)),
        (Basis(year=1, day=1, cross=1), Basis(year=1, day=1), (1 + np.cos(YEAR)) * (2 + np.sin(DAY))),
        (Basis(trend=2), Basis(), 5 - STEPS / 100),
        (Basis(trend=6), Basis(trend=3), (STEPS / 100) ** 3),
        (Basis(trend=240, free=True), Basis(trend=42), np.sin(STEPS**2)),
        (Basis(year=1, response=2), Basis(year=1, response=1), WARMING * (1 + np.cos(YEAR))),
        (Basis(response=1, curved=True), Basis(response=1), WARMING**2),
    ],
)
def test_a_basis_holds_what_it_says_and_a_poorer_one_does_not(basis, poorer, series):
    assert miss(basis, series) < 1e-9 and miss(poorer, series) > 0.1


def test_past_the_window_cycles_go_on_and_a_trend_stops():
    later = Basis(year=1, trend=4)(conditions(calendar=CALENDAR.window(240, 480)))[0]
    inside = Basis(year=1, trend=4)(conditions())[0]
    torch.testing.assert_close(later[:, :3], inside[:, :3])
    torch.testing.assert_close(later[:, 3:], inside[-1:, 3:].expand(240, -1))


def test_a_response_goes_on_past_the_training_range_only_when_asked():
    beyond = conditions(np.stack([WARMING, np.full(240, 8.0)]))
    assert Basis(response=1)(beyond)[:, 0, 1].tolist() == [-1, 3]
    assert Basis(response=1)(beyond, extrapolate=False)[:, 0, 1].tolist() == [-1, 1]
    assert Basis(response=1, curved=True)(beyond)[1, 0].tolist() == [1, 3, 1]
    assert beyond.excess[:, 0, 0].tolist() == [0, 8]


def test_a_season_that_was_never_seen_is_taken_for_the_nearest_that_was():
    winter = Domain(239.0, (0.9, 0.3), DOMAIN.lowest, DOMAIN.highest)
    phases = conditions(WARMING[:4], Calendar(STEPS[:4], np.array([0.95, 0.1, 0.4, 0.7])), winter).year
    np.testing.assert_allclose(phases, [0.95, 0.1, 0.2, 0.9])


def test_times_without_a_season_are_refused():
    with pytest.raises(ValueError, match="pass dates"):
        Basis(year=1)(conditions(calendar=Calendar(STEPS)))


def test_nodes_interpolate_as_numpy_does_round_the_year():
    values = np.array([3.0, -1, 4, 1, 5, 9])
    expected = np.interp(CALENDAR.year, np.arange(6) / 6, values, period=1)
    np.testing.assert_allclose(Nodes(year=6)(conditions())[0].numpy() @ values, expected, atol=1e-12)


def test_the_weights_of_nodes_are_shares_even_past_the_training_range():
    weights = Nodes(6, 4, True)(conditions(3 * WARMING - 4))
    assert weights.shape == (1, 240, 48) and (weights >= 0).all()
    np.testing.assert_allclose(weights.sum(dim=-1), 1)


def test_a_calendar_opens_at_its_start_and_after_a_jump():
    winters = Calendar(np.array([0.0, 1, 2, 365, 366]))
    assert winters.opens(0, 7).tolist() == [True, False, False, True, False, False, False]
    assert winters.opens(2, 5).tolist() == [False, True, False]

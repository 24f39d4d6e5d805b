import io

import numpy as np
import pytest
import torch
import xarray as xr
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from scipy import stats

import pyro_stargp as sg
from pyro_stargp import diagnostics

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def members(**coords):
    coords = {"member": range(3), **coords}
    shape = [len(labels) for labels in coords.values()]
    return xr.DataArray(np.random.default_rng(0).normal(size=shape), coords, name="a $ b $^", attrs={"units": "$_"})


def meshes(figure):
    return [artist for artist in figure.axes[0].collections if isinstance(artist, QuadMesh)]


def test_frames_are_north_up_and_whole_across_the_date_line():
    data = members(time=range(2), lon=[-175.0, -165, 165, 175], lat=[20.0, 10, 0])
    draws = data.transpose("lat", "member", "lon", "time") + 100
    shown = meshes(diagnostics.plot_draws(data, draws, figure=Figure()))
    assert len(shown) == 4 * 2
    expected = data[0, 1].sel(lon=[165, 175, -175, -165], lat=[0, 10, 20]).values
    np.testing.assert_array_equal(shown[1].get_array(), expected)
    np.testing.assert_array_equal(shown[5].get_array(), expected + 100)
    corners = shown[1].get_coordinates()
    assert (np.diff(corners[..., 0], axis=0) > 0).all()
    assert (np.diff(corners[..., 1], axis=1) > 0).all()
    assert shown[5].norm.vmax < 10


def curvilinear(lon, lat):
    return members(time=range(2), j=range(4), i=range(5)).assign_coords(lon=(("j", "i"), lon), lat=(("j", "i"), lat))


ROW, COLUMN = np.indices((4, 5), dtype=float)


@pytest.mark.parametrize(
    "data",
    [
        curvilinear(COLUMN + 0.3 * ROW, ROW),
        curvilinear(np.degrees(np.arctan2(ROW - 1.5, COLUMN - 2)), 90 - np.hypot(ROW - 1.5, COLUMN - 2)),
        curvilinear(np.where(ROW + COLUMN > 0, COLUMN, np.nan), ROW),
        members(time=range(3), station=list("abc")).assign_coords(
            lon=("station", [1.0, 2, 4]), lat=("station", [3.0, 1, 2])
        ),
        members(time=range(3), x=range(4)),
        members(time=range(3)),
        members(y=range(3), x=range(4)),
        members(x=range(4)),
    ],
    ids=["rotated", "polar", "no coordinates on land", "stations", "line", "one place", "no time", "line, no time"],
)
def test_any_layout_of_places_is_drawn(data):
    figure = diagnostics.plot_draws(data, data, figure=Figure())
    figure.savefig(io.BytesIO(), dpi=20)
    assert figure.axes[0].has_data()


def test_a_forecast_is_shown_below_the_truth_at_its_own_times():
    data = members(time=np.arange("2001-01-01", "2001-01-05", dtype="M8[D]").astype("M8[ns]"), y=range(3), x=range(4))
    shown = meshes(diagnostics.plot_forecast(data[0], data[1:, 2:], figure=Figure()))
    np.testing.assert_array_equal(shown[0].get_array(), data[0, 2])
    np.testing.assert_allclose(shown[-1].get_array(), data[1:, 3].mean("member"))
    with pytest.raises(ValueError, match="none of the forecast's times"):
        diagnostics.plot_forecast(data[0, :2], data[1:, 2:])
    with pytest.raises(ValueError, match="one member"):
        diagnostics.plot_forecast(data, data[:, 2:])
    with pytest.raises(ValueError, match="different grids"):
        diagnostics.plot_draws(data, data[..., ::-1])


def test_calibration_is_flat_for_standard_normals_and_counts_the_outliers():
    z = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    ax = diagnostics.plot_calibration(torch.tensor([*z, np.nan]))
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], 1)
    assert diagnostics.plot_calibration(2 * z).get_title("left").startswith("41.1%")
    with pytest.raises(ValueError, match="no value"):
        diagnostics.plot_calibration([np.nan])


def test_log_scores_are_joined_in_order_of_size():
    ax = Figure().add_subplot()
    assert diagnostics.plot_log_scores({"auto": {20: 0.5, 5: 0.9}}, ax=ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[5, 0.9], [20, 0.5]]


@pytest.mark.parametrize("ordering", ["time", "maximin"])
def test_the_rings_are_the_conditioning_set(ordering):
    lon, lat = np.random.default_rng(0).uniform(10, 40, (2, 30))
    places = sg.sphere_coordinates(lon, lat)
    structure = sg.build_structure(places, np.arange(4)[:, None] / 10, ordering=ordering, num_neighbors=8)
    ax = diagnostics.plot_ordering(structure, 100)
    rings = np.concatenate([dots.get_offsets() for dots in ax.collections if "neighbours" in dots.get_label()])
    expected = lon[structure.order[structure.neighbors[100]] % 30]
    np.testing.assert_allclose(np.sort(rings[:, 0]), np.sort(expected))
    with pytest.raises(ValueError, match="0 to 119"):
        diagnostics.plot_ordering(structure, 120)


def test_the_decay_lines_are_the_published_priors():
    structure = sg.build_structure(np.random.default_rng(0).random((40, 2)), num_neighbors=6)
    theta = sg.Hyperparameters(d1=-1.0, d2=0.5, sigma1=-1.0, sigma2=0.0, q=-0.3, gamma=0.0)
    y = torch.randn(8, 40, generator=torch.Generator().manual_seed(0))
    left, right = diagnostics.plot_decay(sg.TransportMap(structure, theta, y)).axes
    spacing, variance = left.lines[1].get_data()
    np.testing.assert_allclose(variance, np.exp(-1) * spacing ** np.exp(0.5), rtol=1e-6)
    rank, square = right.lines[1].get_data()
    np.testing.assert_allclose(square, np.exp(-rank * np.exp(-0.3)), rtol=1e-6)


def test_decay_of_a_long_record_linearizes_only_its_start():
    structure = sg.build_structure(np.arange(6.0)[:, None], np.arange(300.0)[:, None], ordering="time")
    y = torch.randn(1, 300, 6, generator=torch.Generator().manual_seed(0)).cumsum(dim=-1)
    left, right = diagnostics.plot_decay(sg.fit(structure, y)).axes
    assert 6 <= len(left.lines[0].get_xdata()) <= 16 * 6
    assert right.lines[0].get_ydata().max() > 0.1

import numpy as np
import pytest
import xarray as xr

from pyro_stargp.io.decoding.values import check_units
from tests.fields.ensembles import assert_taken_in_alike, ensemble, record, take_in


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
def test_netcdf_formats_and_awkward_paths(format, tmp_path):
    path = tmp_path / "données d'été [1].nc"
    ensemble().to_netcdf(path, format=format)
    assert_taken_in_alike(path, ensemble())


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr(zarr_format, tmp_path):
    ensemble().to_zarr(tmp_path / "store", zarr_format=zarr_format, consolidated=False)
    assert_taken_in_alike(tmp_path / "store", ensemble())


@pytest.mark.parametrize(
    "pick", [lambda data, k: data[k], lambda data, k: data[[k]], lambda data, k: data[k].drop_vars("member")]
)
def test_one_file_per_member(pick, tmp_path):
    data = ensemble(11)
    paths = [tmp_path / f"r{k}.nc" for k in range(11)]
    for k, path in enumerate(paths):
        pick(data, k).isel(lat=slice(None, None, -1 if k % 2 else 1)).to_netcdf(path)
    assert_taken_in_alike(paths, data)
    assert_taken_in_alike(str(tmp_path / "r*.nc"), data)


def test_files_for_each_member_and_period(tmp_path):
    data = ensemble(2, 6)
    for k in range(2):
        for name, period in (("late", slice(3)), ("early", slice(3, 6))):
            part = data[k, period].drop_vars("member").to_dataset().assign_attrs(variant_label=f"r{k}")
            part.to_netcdf(tmp_path / f"r{k}_{name}.nc")
    assert_taken_in_alike(str(tmp_path / "*.nc"), data)


def test_one_december_to_a_file(tmp_path):
    data = ensemble(3)
    for k in range(3):
        december = xr.date_range(f"200{k}-12-01", periods=4)
        data[k].drop_vars("member").assign_coords(time=december).to_netcdf(tmp_path / f"{k}.nc")
    assert_taken_in_alike(str(tmp_path / "*.nc"), data)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda data: data.assign_coords(lon=data.lon + 1), "b.nc does not match.*'lon' differs"),
        (lambda data: data.isel(lat=slice(3)), "'lat' has length 3"),
        (lambda data: data.assign_attrs(units="degC"), "'degC'"),
        (lambda data: data.rename("pr"), "holds pr"),
        (lambda data: data.isel(time=slice(3)), "one member has 4 times.*another 3"),
    ],
)
def test_files_that_disagree(change, message, tmp_path):
    record(4).to_netcdf(tmp_path / "a.nc")
    change(record(4, seed=1)).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(ValueError, match=message):
        take_in(str(tmp_path / "*.nc"))


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("a.csv", b"time,station,tas\n", "read_table"),
        ("a", b"GRIB\0\0", "cfgrib|damaged"),
        ("a.nc", b"", "is empty"),
        ("a.nc", b"<html>", "neither NetCDF nor Zarr"),
        ("a.nc", b"\x89HDF\r\n\x1a\n" + bytes(50), "damaged"),
        ("a.nc", None, "no such file"),
    ],
)
def test_other_files_get_one_line(name, content, message, tmp_path):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message) as caught:
        take_in(tmp_path / name)
    assert "\n" not in str(caught.value)


def test_a_cut_off_netcdf3_file_is_not_read_as_zeros(tmp_path):
    path = tmp_path / "data.nc"
    ensemble().to_netcdf(path, format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(ValueError, match="truncated"):
        take_in(path)


def test_several_variables_are_listed():
    dataset = xr.Dataset({"tas": ensemble(), "psl": ensemble(seed=1), "orog": ensemble()[0, 0].reset_coords(drop=True)})
    for var in (None, "nope"):
        with pytest.raises(ValueError, match=r"--var.*tas, psl"):
            take_in(dataset, var=var)
    assert_taken_in_alike(dataset, ensemble(), var="tas")
    assert_taken_in_alike(dataset.drop_vars("psl"), ensemble())


def test_packed_integers_and_their_mask(tmp_path):
    data = ensemble().where(lambda data: data.lat > -10).assign_attrs(valid_range=np.int16([-30000, 30000]))
    packing = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 288.0, "_FillValue": -32768}
    data.to_netcdf(tmp_path / "data.nc", encoding={"tas": packing})
    layout, table = take_in(tmp_path / "data.nc")
    np.testing.assert_allclose(table, take_in(data)[1], atol=6e-4)
    np.testing.assert_allclose(layout.attrs["valid_range"], [258, 318])
    assert_taken_in_alike(xr.load_dataarray(tmp_path / "data.nc", mask_and_scale=False), tmp_path / "data.nc")


def test_integers_and_big_endian_floats():
    assert_taken_in_alike(ensemble().round().astype(np.int16), ensemble().round())
    assert_taken_in_alike(ensemble().astype(">f8"), ensemble())


@pytest.mark.parametrize("fill", [1e30, -1e30, 9.97e36, 9.969209968386869e36, 1e20, -999, -9999, -99.9, 32767])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_undeclared_fill_is_named_and_the_remedy_works(fill, dtype):
    data = ensemble().astype(dtype)
    data[..., 0, 0] = data[3, 2, 1, 1] = np.nan
    with pytest.raises(ValueError, match="undeclared fill") as caught:
        take_in(data.fillna(fill))
    named = float(str(caught.value).split("--missing=")[1].split()[0])
    assert named == pytest.approx(fill, rel=1e-6)
    assert_taken_in_alike(data.fillna(fill), data, missing=[named])


def test_large_and_round_values_are_no_fills():
    assert take_in(ensemble() * 1e20)[1].min() > 1e22
    assert take_in((ensemble() - 288).pipe(lambda data: data * 99 / data.max()))[1].max() == pytest.approx(99)


def test_infinity_is_refused():
    with pytest.raises(ValueError, match="infinite"):
        take_in(ensemble().where(lambda data: data > 285, -np.inf))


@pytest.mark.parametrize(
    "one, other, same",
    [
        ("K", "Kelvin", True),
        ("degC", "degrees_Celsius", True),
        ("kg m-2 s-1", "kg/m^2/s", True),
        ("m s**-1", "m/s", True),
        ("mm/day", "mm d-1", True),
        ("kg.m-2.s-1", "kg/(m2 s)", True),
        ("W/m²", "W m⁻²", True),
        ("pascal", "N m-2", True),
        ("mm per day", "mm/d", True),
        ("degrees C", "C", True),
        ("mb", "hPa", True),
        ("PSU", "psu", True),
        ("mPa", "MPa", False),
        ("s", "Hz", False),
        ("K", "degC", False),
        ("mm", "m", False),
        ("Pa", "hPa", False),
        ("1", "%", False),
        ("1", "1e-3", False),
        ("mm/day", "mm/s", False),
    ],
)
def test_units_compare_by_meaning(one, other, same):
    data = xr.DataArray(0, attrs={"units": one})
    if same:
        assert check_units(data, other) is None
    else:
        with pytest.raises(ValueError, match="convert the values"):
            check_units(data, other)

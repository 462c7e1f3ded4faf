"""What a file says of itself is used: each gives the numbers of its clean counterpart."""

import gzip
import io

import gmsh
import h5py
import imagecodecs
import matplotlib
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from PIL import Image, ImageOps, PngImagePlugin

import nls_fem
from helpers import cli, gmsh_model
from nls_fem.io.ordering import for_times

RANDOM = np.random.default_rng(0)
ROW, COLUMN = np.mgrid[:40, :48]
SPOT = np.exp(-((ROW - 17) ** 2 + (COLUMN - 26) ** 2) / 120)
COUNTS = RANDOM.poisson(180 * SPOT).astype("u1")
POINTS = np.c_[np.arange(12.0), np.zeros(12)]
TIMES = np.arange(9) / 4
FLUX = RANDOM.normal(size=(9, 24)).view(complex)


def read(path, frames=1, **options):
    return nls_fem.read_images(path, 1.0, range(frames), **options)


def image_in(path):
    return read(path).stack[0].T


@pytest.mark.parametrize(
    ("numbers", "name", "times", "outcome"),
    [
        ([-30, -24, -18], "z{}", [-0.03, -0.024, -0.018], "sure"),
        ([-30, -24, -6], "z{}", [0, 6, 24], "sure"),
        ([-30, -24, -18], "z_{}", [0, 1, 2], "sure"),
        ([-12, -6, 0], "z{}", [-12, -6, 0], "sure"),
        ([10, 20, 30], "t-{}", [1, 2, 3], "sure"),
        ([9, 10, 11], "img-{}", [-5, 0, 7], "sure"),
        ([9, 10, 11], "frame.{}", [0, 1, 2], "sure"),
        ([-2e-3, 5e-4, 1e-2], "z{:.1e}", [0, 1, 2], "sure"),
        ([10, 20, 30], "t-{}", [0, 10, 20], "warned"),
        ([-3, -2, -1], "z{}", [-3, -2, -1], "refused"),
    ],
)
def test_names_are_ordered_by_their_signed_numbers(tmp_path, numbers, name, times, outcome):
    files = [tmp_path / f"{name.format(number)}.png" for number in numbers]
    for file in files:
        file.touch()
    if outcome == "refused":
        with pytest.raises(nls_fem.InputError, match="order"):
            for_times(tmp_path / "*.png", np.array(times))
        return
    found, warnings = for_times(tmp_path / "*.png", np.array(times))
    assert found == files and bool(warnings) == (outcome == "warned")


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.tif", "a.png"])
def test_an_image_is_turned_as_pillow_shows_it(tmp_path, name, orientation):
    image = Image.fromarray(COUNTS)
    image.getexif()[274] = orientation
    image.save(tmp_path / name, exif=image.getexif())
    assert np.array_equal(image_in(tmp_path / name), ImageOps.exif_transpose(image))


@pytest.mark.parametrize("stated", ["gAMA", "sRGB", "iCCP"])
def test_a_tone_curve_is_undone(tmp_path, stated):
    light, chunks, profile = SPOT * 0.9 + 0.05, PngImagePlugin.PngInfo(), None
    stored = 1.055 * light ** (1 / 2.4) - 0.055 if stated == "sRGB" else light**0.5
    if stated == "iCCP":
        profile = imagecodecs.cms_profile("gray", gamma=2.0)
    else:
        chunks.add(stated.encode(), b"\0" if stated == "sRGB" else (50000).to_bytes(4))
    image = Image.fromarray(np.rint(65535 * stored).astype("u2"))
    image.save(tmp_path / "a.png", pnginfo=chunks, icc_profile=profile)
    assert image_in(tmp_path / "a.png") == pytest.approx(65535 * light, rel=2e-3)


OBLONG = {
    "a.tif": lambda path: tifffile.imwrite(path, COUNTS, resolution=(300, 200)),
    "a.ome.tif": lambda path: tifffile.imwrite(
        path, COUNTS, metadata={"PhysicalSizeX": 2, "PhysicalSizeY": 3}
    ),
    "a.png": lambda path: Image.fromarray(COUNTS).save(path, dpi=(3000, 2000)),
    "a.fits": lambda path: fits.writeto(path, COUNTS, fits.Header({"XPIXSZ": 4, "YPIXSZ": 6})),
}


@pytest.mark.parametrize("name", OBLONG)
def test_oblong_pixels(tmp_path, name):
    OBLONG[name](tmp_path / name)
    data = read(tmp_path / name)
    assert np.diff(data.x) == pytest.approx(1) and np.diff(data.y) == pytest.approx(1.5, rel=1e-4)
    assert np.diff(nls_fem.read_images(tmp_path / name, (1, 2), [0]).y) == pytest.approx(2)


def test_palettes(tmp_path):
    def saved(indices, palette):
        image = Image.fromarray(indices.astype("u1"))
        image.putpalette(np.asarray(palette, "u1").tobytes())
        image.save(tmp_path / "a.png")
        return tmp_path / "a.png"

    for name in ("jet", "viridis", "hot", "nipy_spectral"):
        colours = matplotlib.colormaps[name](np.arange(256), bytes=True)[:, :3]
        assert np.array_equal(image_in(saved(COUNTS, colours)), COUNTS)
        Image.fromarray(colours[COUNTS]).save(tmp_path / "b.png")
        assert name == "hot" or "false-colour" in read(tmp_path / "b.png").notes[0]
    order = RANDOM.permutation(256)
    shuffled = np.argsort(order)[COUNTS]
    assert np.array_equal(image_in(saved(shuffled, np.repeat(order, 3))), COUNTS)
    with pytest.raises(nls_fem.InputError, match="palette"):
        read(saved(shuffled, colours[order]))


@pytest.mark.parametrize("cell", [[1, 0.2, 0.2, 0.05], [0.1, 0.3, 1, 0.3], [0.8, 0.7, 0.7, 1]])
def test_a_mosaic_leaves_its_brightest_pixels_in_their_places(cell):
    mosaic = np.tile(np.reshape(cell, (2, 2)), (20, 24))
    images = RANDOM.poisson(100 + 3000 * SPOT * mosaic, (3, 40, 48))
    data = nls_fem.Measurements.from_images(images, 1, [0, 1, 2], centre=(0, 0))
    column, row = data.points.T.astype(int)
    assert np.all(mosaic[row, column] == 1) and np.array_equal(data.flux, images[:, row, column])


@pytest.mark.parametrize("width", [0.7, 1.5, 10])
def test_no_mosaic_is_seen_in_a_sharp_focus_or_in_noise(width):
    light = 5 + 30 * np.exp(-((ROW - 18) ** 2 + (COLUMN - 26) ** 2) / width**2)
    images = RANDOM.poisson(light, (3, 40, 48))
    assert nls_fem.Measurements.from_images(images, 1, [0, 1, 2]).stack.shape == (3, 48, 40)


def test_saturation_in_one_channel_and_behind_a_stamp(tmp_path):
    colours = np.minimum(RANDOM.poisson(SPOT[..., None] * [700, 150, 40]), 255).astype("u1")
    Image.fromarray(colours).save(tmp_path / "a.png")
    data = read(tmp_path / "a.png")
    assert np.array_equal(data.saturated[0].T, colours[..., 0] == 255) and not data.notes
    stamped = np.minimum(RANDOM.poisson(9000 * SPOT), 4095)
    stamped[0, :3] = 51000, 7, 30000
    data = nls_fem.Measurements.from_images(stamped, 1, [0])
    assert np.array_equal(data.saturated[0].T, stamped == 4095) and np.nanmax(data.stack) == 4095


def test_a_fits_mask_hides_pixels_and_is_no_frame(tmp_path):
    hidden = np.eye(*COUNTS.shape, dtype=bool)
    frame = CCDData(COUNTS * 1.0, unit="adu", mask=hidden, uncertainty=StdDevUncertainty(SPOT))
    frame.to_hdu().writeto(content := io.BytesIO())
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress(content.getvalue()))
    expected = np.where(hidden, np.nan, COUNTS)
    assert np.array_equal(image_in(tmp_path / "a.fits.gz"), expected, equal_nan=True)


def test_pages_keep_their_order_and_their_bits(tmp_path):
    stack = RANDOM.integers(0, 4000, (4, 10, 14)).astype("u2")
    for k, page in enumerate(stack):
        packing = "zlib" if k % 2 else None
        tifffile.imwrite(tmp_path / "a.tif", page, append=True, metadata=None, compression=packing)
    pages = [b"P5 14 10 4095\n" + page.astype(">u2").tobytes() for page in stack]
    (tmp_path / "a.pgm").write_bytes(b"".join(pages))
    pages = [b"P6 14 10 65535\n" + page.repeat(3).astype(">u2").tobytes() for page in stack]
    (tmp_path / "a.ppm").write_bytes(b"\n".join(pages))
    for name in ("a.tif", "a.pgm", "a.ppm"):
        assert np.array_equal(read(tmp_path / name, 4).stack.swapaxes(1, 2), stack)


def table(path, header, columns):
    rows = [",".join(map(repr, row)) for row in np.column_stack([TIMES, *columns]).tolist()]
    path.write_text("\n".join([header, *rows]))
    return path


@pytest.mark.parametrize(
    "header",
    [
        "t,a magnitude (dB),a phase (deg)",
        "t,a_mag_dBm,a_phase_deg",
        "t,amp1 [dB re 1 V],phase1 [°]",
        "t,a_amplitude,a_phase\ns,dB,deg",
    ],
)
def test_decibels_are_made_linear(tmp_path, header):
    polar = 20 * np.log10(abs(FLUX[:, 0])), np.angle(FLUX[:, 0], deg=True)
    data = nls_fem.read_measurements(table(tmp_path / "a.csv", header, polar), sensors=[[0, 0]])
    assert data.flux[:, 0] == pytest.approx(FLUX[:, 0]) and "decibels" in data.remarks[0]


def test_decibels_of_an_intensity_of_an_array_and_of_what_has_none(tmp_path):
    level = 20 * np.log10(abs(FLUX))
    path = table(tmp_path / "a.csv", "t,x,Intensity (dB)", [0 * TIMES, level[:, 0]])
    assert nls_fem.read_measurements(path).flux[:, 0] == pytest.approx(abs(FLUX[:, 0]) ** 2)
    with pytest.raises(nls_fem.InputError, match="decibels"):
        nls_fem.read_measurements(table(path, "t,ch1 (dB)", [level[:, 0]]), sensors=[[0, 0]])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(points=POINTS, times=TIMES, amplitude=level, phase=np.angle(FLUX, deg=True))
        file["amplitude"].attrs["units"], file["phase"].attrs["units"] = "dB", "degrees"
    assert nls_fem.read_measurements(tmp_path / "a.h5").flux == pytest.approx(FLUX)


def test_columns_that_were_sorted_as_text(tmp_path):
    order = sorted(range(12), key=lambda k: str(k + 1))
    header = ",".join(["t", *(f"ch{k + 1}" for k in order)])
    path = table(tmp_path / "a.csv", header, FLUX.real.T[order])
    data = nls_fem.read_measurements(path, sensors=POINTS, part="real")
    assert np.array_equal(data.flux, FLUX.real) and "order" in data.notes[0]


@pytest.mark.parametrize("comment", ['"laser on,\nlid shut"', '"a\n\nb, 3\nc"', '5" lens', '"open'])
def test_a_comment_of_several_lines_or_with_a_stray_quote(tmp_path, comment):
    rows = [f"{t},{t * t},{comment if t == TIMES[1] else ''}" for t in TIMES]
    (tmp_path / "a.csv").write_text("\n".join(["t,ch1,comment", *rows]))
    data = nls_fem.read_measurements(tmp_path / "a.csv", sensors=[[0, 0]], part="real")
    assert np.array_equal(data.flux[:, 0], TIMES**2)


@pytest.mark.parametrize("mark", ["fillvalue", "_FillValue", "missing_value", "valid_min"])
def test_what_hdf5_marks_as_missing_is_a_gap(tmp_path, mark):
    values = np.where(np.eye(9, 12), -9999, FLUX.real)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(points=POINTS, times=TIMES)
        fill = -9999 if mark == "fillvalue" else None
        dataset = file.create_dataset("flux", data=values, fillvalue=fill)
        dataset.attrs[mark] = -100 if mark == "valid_min" else -9999
    data = nls_fem.read_measurements(tmp_path / "a.h5", part="real")
    assert np.array_equal(np.isnan(data.flux), np.eye(9, 12))


def test_a_virtual_dataset_needs_its_source(tmp_path):
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file["first"] = FLUX
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(points=POINTS, times=TIMES)
        layout = h5py.VirtualLayout(FLUX.shape, complex)
        layout[:] = h5py.VirtualSource("raw.h5", "first", FLUX.shape)
        file.create_virtual_dataset("flux", layout)
    assert np.array_equal(nls_fem.read_measurements(tmp_path / "a.h5").flux, FLUX)
    (tmp_path / "raw.h5").unlink()
    with pytest.raises(nls_fem.InputError, match=r"raw\.h5, which is lost"):
        nls_fem.read_measurements(tmp_path / "a.h5")


@pytest.mark.parametrize(("version", "sides_saved"), [(2.2, True), (4.1, True), (4.1, False)])
@pytest.mark.parametrize("factor", [1, 1e-3])
def test_periodic_sides_of_a_saved_mesh(tmp_path, version, factor, sides_saved):
    with gmsh_model(MshFileVersion=version, ScalingFactor=factor) as model:
        model.occ.addRectangle(0, 0, 0, 2, 1)
        model.occ.synchronize()
        model.mesh.setPeriodic(1, [2], [4], (np.eye(4) + 2 * np.eye(4, k=3)).ravel())
        if not sides_saved:
            model.addPhysicalGroup(2, [1])
        model.mesh.generate(2)
        gmsh.write(str(tmp_path / "a.msh"))
    domain = nls_fem.Geometry(tmp_path / "a.msh").coarse
    assert domain.describe()["volume"] == pytest.approx(2 * factor**2)
    assert [join[:, 3].tolist() for join in domain.joins] == [pytest.approx([2 * factor, 0, 0])]


PLATE = (
    "*Node\n1,0,0\n2,1,0\n3,2,0\n4,0,1\n5,1,1\n6,2,1\n*Element, type=CPE4R\n1,1,2,5,4\n2,2,3,6,5\n"
)


def described(path, text):
    path.write_text(text)
    facts = nls_fem.Geometry(path).coarse.describe()
    sizes = {
        key: {k: round(v, 9) for k, v in facts[key].items()} for key in ("groups", "materials")
    }
    return round(facts["volume"], 9), sizes["groups"], sizes["materials"]


def test_an_abaqus_assembly_has_its_own_numbers_and_names(tmp_path):
    text = (
        f"*Part, name=P\n{PLATE}*Elset, elset=Set-1\n1\n*End Part\n*Assembly, name=A\n"
        "*Instance, name=P-1, part=P\n*End Instance\n*Node\n1, -1., 0.5, 0.\n"
        "*Elset, elset=Set-1, instance=P-1\n2\n*Surface, name=free\nSet-1,\n*End Assembly\n"
    )
    assert described(tmp_path / "a.inp", text) == (
        2,
        {"free": 3},
        {"Set-1": 1, "Assembly.Set-1": 1},
    )


@pytest.mark.parametrize("card", ["*System\n2,0,0", "*Elgen\n1,2", "*Node, system=C\n9,1,90"])
def test_abaqus_keywords_that_make_geometry_are_refused_by_name(tmp_path, card):
    with pytest.raises(nls_fem.InputError, match=card[:5].upper().replace("*", "")):
        described(tmp_path / "a.inp", PLATE + card)


def test_an_abaqus_pyramid(tmp_path):
    nodes = "*Node\n1,0,0,0\n2,1.D0,0,0\n3,1,1\n4,0,1,0\n5,0,0,3\n"
    assert described(tmp_path / "a.inp", nodes + "*Element,type=C3D5\n1,1,2,3,\n4,5")[0] == 1


def test_every_piece_of_an_xdmf_mesh_is_read(tmp_path):
    def square(x):
        return (
            '<Grid><Topology TopologyType="Quadrilateral" BaseOffset="1"><DataItem '
            'Dimensions="1 4" NumberType="Int">1 2 3 4</DataItem></Topology>'
            '<Geometry GeometryType="XY"><DataItem '
            f'Dimensions="4 2">{x} 0 {x + 1} 0 {x + 1} 1 {x} 1</DataItem></Geometry></Grid>'
        )

    def area(grids):
        return described(tmp_path / "a.xdmf", f"<Xdmf><Domain>{grids}</Domain></Xdmf>")[0]

    both = f'<Grid GridType="Collection">{square(0)}{square(1)}</Grid>'
    assert area(both) == area(f'<Grid GridType="Tree">{both}</Grid>') == 2
    assert area(f'<Grid GridType="Collection" CollectionType="Temporal">{both}{both}</Grid>') == 2
    with pytest.raises(nls_fem.InputError, match="several meshes"):
        area(square(0) + square(1))


def test_a_name_reaches_the_terminal_without_its_escape_codes(tmp_path):
    (tmp_path / "a.inp").write_text(PLATE + "*Surface, name=\x1b[2Jwall\n1, S1\n")
    assert r"\x1b[2Jwall" in cli("mesh", tmp_path / "a.inp").stdout
    assert "\x1b" not in str(nls_fem.InputError("\x1b[2Jwall"))

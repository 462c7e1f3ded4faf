"""Image files are read as their cameras saved them, or refused with the cause."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import nls_fem
from nls_fem.instrument import counts

RANDOM = np.random.default_rng(0)
TWELVE_BITS = RANDOM.integers(0, 4000, (3, 10, 14)).astype(np.uint16)
EIGHT_BITS = RANDOM.integers(40, 200, (3, 10, 14)).astype(np.uint8)
FLOATS = RANDOM.normal(size=(3, 10, 14)).astype("f4")


def pillow(path, image):
    Image.fromarray(image).save(path)


def pgm(path, image, plain=False):
    head = f"P{2 if plain else 5}\n# a comment\n{image.shape[1]} {image.shape[0]}\n4095\n".encode()
    body = " ".join(map(str, image.ravel())).encode() if plain else image.astype(">u2").tobytes()
    path.write_bytes(head + body)


ONE_IN_EACH = {
    "8.png": (pillow, EIGHT_BITS),
    "16.png": (pillow, TWELVE_BITS),
    "8.bmp": (pillow, EIGHT_BITS),
    "8.pgm": (pillow, EIGHT_BITS),
    "16.pgm": (pillow, TWELVE_BITS),
    "12.pgm": (pgm, TWELVE_BITS),
    "text.pgm": (lambda path, image: pgm(path, image, plain=True), TWELVE_BITS),
    "float.tif": (tifffile.imwrite, FLOATS),
    "lzw.TIFF": (lambda path, image: tifffile.imwrite(path, image, compression="lzw"), TWELVE_BITS),
    "packed.tif": (
        lambda path, image: tifffile.imwrite(path, image, bitspersample=12),
        TWELVE_BITS,
    ),
    "16.fits": (fits.writeto, TWELVE_BITS),
    "float.npy": (np.save, FLOATS),
}
ALL_IN_ONE = {
    "pages.tif": lambda path, s: [tifffile.imwrite(path, a, append=True, metadata=None) for a in s],
    "imagej.tif": lambda path, s: tifffile.imwrite(path, s, imagej=True, metadata={"axes": "ZYX"}),
    "a.ome.tif": lambda path, s: tifffile.imwrite(path, s, ome=True, metadata={"axes": "ZYX"}),
    "big.tif": lambda p, s: tifffile.imwrite(
        p, s, bigtiff=True, byteorder=">", photometric="minisblack"
    ),
    "cube.fits": fits.writeto,
    "parts.fit": lambda path, s: fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, s)]).writeto(
        path
    ),
    "cube.npy": np.save,
}


def read(files, times=(0, 1, 2), **options):
    return nls_fem.read_images(files, 2.0, times, **options)


def images_of(data):
    return data.stack.swapaxes(1, 2)


def saved(folder, stack=EIGHT_BITS, names=("a.png", "b.png", "c.png")):
    for name, image in zip(names, stack, strict=True):
        pillow(folder / name, image)
    return [folder / name for name in names]


@pytest.mark.parametrize("name", ONE_IN_EACH)
def test_a_file_for_each_frame(tmp_path, name):
    write, stack = ONE_IN_EACH[name]
    for k, image in enumerate(stack):
        write(tmp_path / f"{k}-{name}", image)
    data = read(tmp_path / f"*-{name}")
    assert np.array_equal(images_of(data), stack) and not data.remarks


@pytest.mark.parametrize("name", ALL_IN_ONE)
def test_one_file_for_all_frames(tmp_path, name):
    ALL_IN_ONE[name](tmp_path / name, TWELVE_BITS)
    assert np.array_equal(images_of(read(tmp_path / name)), TWELVE_BITS)


@pytest.mark.parametrize(
    "names",
    [
        ("z2.png", "z10.png", "z100.png"),
        ("1.25.png", "1.5.png", "10.png"),
        ("z-10.png", "z-2.png", "z3.png"),
        ("t-9mm.png", "t-20mm.png", "t-168mm.png"),
    ],
)
def test_patterns_match_in_natural_order(tmp_path, names):
    saved(tmp_path, names=names)
    assert np.array_equal(images_of(read(str(tmp_path / "*.png"))), EIGHT_BITS)


def test_where_the_pixels_lie(tmp_path):
    files = saved(tmp_path)
    data, turned = read(files, [5, 1, 3]), read(files, centre=(3, 1), flip="y")
    assert data.points[0].tolist() == [-13, -9] and data.points[1].tolist() == [-13, -7]
    assert data.labels == ("b.png", "c.png", "a.png") and data.flux[0, 1] == EIGHT_BITS[1, 1, 0]
    assert turned.points[0].tolist() == [-6, 2] and turned.points[-1].tolist() == [20, -16]


def test_colours_and_jpeg_get_notes(tmp_path):
    colours = np.moveaxis(TWELVE_BITS, 0, -1).copy()
    (tmp_path / "deep.png").write_bytes(imagecodecs.png_encode(colours))
    tifffile.imwrite(tmp_path / "rgb.tif", colours, photometric="rgb")
    pillow(tmp_path / "grey.jpg", EIGHT_BITS[0])
    pillow(tmp_path / "grey.bmp", np.repeat(EIGHT_BITS[0, ..., None], 3, -1))
    for name in ("deep.png", "rgb.tif"):
        data = read(tmp_path / name, [0])
        assert images_of(data)[0] == pytest.approx(colours.mean(-1)) and "grey" in data.remarks[0]
    assert "JPEG" in read(tmp_path / "grey.jpg", [0]).remarks[0]
    assert not read(tmp_path / "grey.bmp", [0]).remarks


def test_dark_flat_and_mask(tmp_path):
    dark, sensitivity = 20 + EIGHT_BITS[0].astype("f4"), np.linspace(0.7, 1.3, 140).reshape(10, 14)
    arrays = {"a": dark + sensitivity * TWELVE_BITS, "dark": dark, "flat": dark + 900 * sensitivity}
    for name, array in (arrays | {"mask": np.eye(10, 14)}).items():
        np.save(tmp_path / f"{name}.npy", array)
    given = {name: tmp_path / f"{name}.npy" for name in ("dark", "flat", "mask")}
    expected = np.where(np.eye(10, 14), np.nan, TWELVE_BITS)
    assert images_of(read(tmp_path / "a.npy", **given)) == pytest.approx(
        expected, abs=0.01, nan_ok=True
    )


def test_what_cannot_be_a_stack_names_its_file(tmp_path):
    files = saved(tmp_path)
    pillow(tmp_path / "small.png", EIGHT_BITS[0, :9])
    tifffile.imwrite(tmp_path / "channels.tif", np.array([TWELVE_BITS] * 2), imagej=True)
    for arguments, message in [
        (
            ([*files[:2], tmp_path / "small.png"],),
            "small.png: has 14 × 9 pixels, but a.png has 14 × 10",
        ),
        ((files, [0, 1]), "a.png to c.png: there are 3 frames, but 2 `times`"),
        ((tmp_path / "*.bmp",), "bmp: no file matches"),
        ((tmp_path / "channels.tif",), "channels.tif: .* several stacks"),
    ]:
        with pytest.raises(nls_fem.InputError, match=message):
            read(*arguments)


@pytest.mark.parametrize("share", [0.02, 0.5, 0.8])
@pytest.mark.parametrize("name", [*ALL_IN_ONE, "16.png", "8.png", "12.pgm", "8.bmp"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name, share):
    path, stack = tmp_path / name, np.tile(TWELVE_BITS, (1, 12, 9))
    if name in ALL_IN_ONE:
        ALL_IN_ONE[name](path, stack)
    else:
        ONE_IN_EACH[name][0](path, RANDOM.permuted(stack[0]).astype(ONE_IN_EACH[name][1].dtype))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(nls_fem.InputError, match=name):
        read(path, [0, 1, 2] if name in ALL_IN_ONE else [0])


def test_images_are_stored_with_their_saturated_pixels(tmp_path):
    images = np.minimum(np.tile(TWELVE_BITS, (1, 3, 3)), 3000)
    data = nls_fem.Measurements.from_images(
        images, 2.0, [0, 1, 2], dark=EIGHT_BITS[0].repeat(3, 0).repeat(3, 1)
    )
    nls_fem.write_measurements(tmp_path / "a.npz", data)
    again = nls_fem.read_measurements(tmp_path / "a.npz")
    assert np.array_equal(again.stack, data.stack) and np.array_equal(again.points, data.points)
    assert np.array_equal(again.saturated.swapaxes(1, 2), images == 3000)


def spot(peak):
    x = np.arange(60) - 29.5
    return RANDOM.poisson(peak * np.exp(-np.add.outer(x**2, x**2) / 80), (2, 60, 60)).astype(float)


@pytest.mark.parametrize(("kind", "peak"), [(np.uint8, 120), (np.uint8, 200), (np.uint16, 5e4)])
def test_wrapped_counts_are_made_negative_again(kind, peak):
    true = spot(peak) + RANDOM.normal(0, 2, (2, 60, 60)).round()
    stack = true.astype(int).astype(kind).astype(float)
    assert "wrapped" in counts.unwrap(stack)[0] and np.mean(stack != true) < 1e-3


@pytest.mark.parametrize("top", [255, 65535])
def test_saturation_is_neither_a_wrap_nor_seen_where_there_is_none(top):
    whole = spot(2 * top)
    cut = np.minimum(whole, top)
    assert not counts.unwrap(cut) and not counts.saturated(whole).any()
    assert np.array_equal(counts.saturated(cut), whole >= top)


def test_hot_pixels_but_no_sharp_focus():
    frame = spot(3000)[0]
    frame[3:6, 3:6] += np.outer([0.4, 1, 0.4], [0.4, 1, 0.4]) * 5000
    frame[0, 40] = frame[50, 7] = frame[50, 8] = 900
    assert np.argwhere(counts.hot(frame)).tolist() == [[0, 40], [50, 7], [50, 8]]

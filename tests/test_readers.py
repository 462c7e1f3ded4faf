"""Measurements in every format, and CSV files as people save them."""

import contextlib
import pickle

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import nls_fem

POINTS = np.array([[-1.0, 0.25], [0.5, -1.0], [1.0, 0.125]])
TIMES = 2.5 + np.cumsum(np.random.default_rng(0).random(9))
FLUX = np.random.default_rng(1).normal(size=(9, 6)).view(complex)
ARRAYS = {"points": POINTS, "times": TIMES, "flux": FLUX}
ROWS = [
    [repr(float(v)) for v in (*POINTS[s], TIMES[t], FLUX[t, s].real, FLUX[t, s].imag)]
    for t, s in np.ndindex(FLUX.shape)
]
HEADER = ["x", "y", "t", "real", "imag"]
CLEAN = "".join(",".join(row) + "\n" for row in [HEADER, *ROWS])


def assert_whole(path):
    data = nls_fem.read_measurements(path)
    for key, expected in ARRAYS.items():
        assert np.array_equal(getattr(data, key), expected)


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_matlab_73(path, arrays):
    """Column-major, with complex numbers as pairs, behind a 512-byte header."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file["points"], file["times"] = arrays["points"].T, arrays["times"][:, None]
        file["flux"] = arrays["flux"].T.copy().view([("real", float), ("imag", float)])


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "a.h5": write_hdf5,
    "old.mat": savemat,
    "new.mat": write_matlab_73,
}


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("name", WRITERS)
def test_array_formats(tmp_path, name, transposed):
    WRITERS[name](tmp_path / name, ARRAYS | {"flux": FLUX.T if transposed else FLUX})
    assert_whole(tmp_path / name)


@given(
    separator=st.sampled_from([",", ", ", ";", "\t", " ", "|"]),
    comma=st.booleans(),
    quoted=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Messung für Probe 3, 12.5 °C"], ["# shot 7", ""]]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    columns=st.permutations(range(5)),
    rows=st.permutations(ROWS),
)
def test_any_way_of_saving_a_table_gives_the_same_data(
    tmp_path_factory, separator, comma, quoted, encoding, newline, title, case, columns, rows
):
    def cell(text):
        text = case(text).replace(".", "," if comma else ".")
        return f'"{text}"' if quoted or ("," in text and "," in separator) else text

    lines = title + [separator.join(cell(row[k]) for k in columns) for row in [HEADER, *rows]]
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    path.write_bytes(newline.join(lines).encode(encoding))
    assert_whole(path)


@pytest.mark.parametrize("name", [*WRITERS, "a.csv"])
@given(start=st.floats(0, 1), length=st.integers(0, 40), filling=st.binary(max_size=8))
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, name, start, length, filling):
    path = tmp_path_factory.getbasetemp() / name
    WRITERS.get(name, lambda path, _: path.write_text(CLEAN))(path, ARRAYS)
    raw = path.read_bytes()
    at = int(start * len(raw))
    path.write_bytes(raw[:at] + filling + raw[at + length :] * bool(length))
    try:
        data = nls_fem.read_measurements(path)
    except nls_fem.InputError as refusal:
        assert name in str(refusal)
    else:
        assert data.flux.shape == (len(data.times), len(data.points))


def test_missing_rows_and_cells_become_gaps(tmp_path):
    rows = [HEADER, ["m", "m", "s", "1/m", "-"], [*ROWS[0][:3], "", "#DIV/0!"], *ROWS[2:]]
    (tmp_path / "a.csv").write_text("\n".join(map(",".join, rows)))
    flux = nls_fem.read_measurements(tmp_path / "a.csv").flux
    assert np.isnan(flux[0, :2]).all() and np.array_equal(flux[1:], FLUX[1:])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace(".", ","), "decimal commas"),
        (CLEAN.replace("imag", "phase"), "Missing: imag"),
        (CLEAN.replace(ROWS[4][3], "oops"), "line 6: real is 'oops'"),
        (CLEAN + ",".join([*ROWS[0][:3], "9", "9"]), "two different readings"),
        (CLEAN + ",".join(["#VALUE!", *ROWS[0][1:]]), "x is '#VALUE!'"),
        ("x,y,t,real,imag\n", "no rows"),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(nls_fem.InputError, match=cause):
        nls_fem.read_measurements(tmp_path / "a.csv")


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "witness"), "w")

    np.savez(tmp_path / "a.npz", **ARRAYS | {"flux": np.array([Trap()])})
    (tmp_path / "b.npz").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npz", "b.npz"):
        with contextlib.suppress(nls_fem.InputError):
            nls_fem.read_measurements(tmp_path / name)
    assert not (tmp_path / "witness").exists()


def test_a_later_format_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", format_version=99, **ARRAYS)
    with pytest.raises(nls_fem.InputError, match="Upgrade"):
        nls_fem.read_measurements(tmp_path / "a.npz")

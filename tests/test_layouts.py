"""Measurements as instruments save them: every layout gives the same numbers."""

import struct

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import nls_fem
from helpers import python

POINTS = np.array([[-1.0, 0.25], [0.5, -1.0], [1.0, 0.125]])
TIMES = 2.5 + np.cumsum(np.random.default_rng(0).random(9))
FLUX = np.random.default_rng(1).normal(size=(9, 6)).view(complex) * [1, 1e-7, 1e9]
COMMON = {"points": POINTS, "times": TIMES}


def assert_whole(path, **options):
    data = nls_fem.read_measurements(path, **options)
    assert np.array_equal(data.points, POINTS) and np.array_equal(data.times, TIMES)
    assert np.allclose(data.flux, FLUX, rtol=1e-13, atol=0)
    return data


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


LAYOUTS = {
    "values": {"values": FLUX},
    "two arrays": {"flux_real": FLUX.real, "flux_imag": FLUX.imag},
    "one and its other part": {"Flux": FLUX.real, "FluxIm": FLUX.imag},
    "last axis": {"flux": FLUX[..., None].view(float)},
    "polar": {"amplitude": np.abs(FLUX), "phase_deg": np.angle(FLUX, deg=True)},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("suffix", [".npz", ".h5", ".mat"])
def test_the_parts_of_complex_readings(tmp_path, suffix, layout):
    write = {
        ".npz": lambda path, arrays: np.savez(path, **arrays),
        ".h5": write_hdf5,
        ".mat": savemat,
    }
    write[suffix](tmp_path / f"a{suffix}", COMMON | LAYOUTS[layout])
    assert_whole(tmp_path / f"a{suffix}")


def test_hdf5_groups_and_links(tmp_path):
    write_hdf5(tmp_path / "raw.h5", {"adc": FLUX.imag})
    links = {
        "shot/flux/re": h5py.SoftLink("/raw"),
        "shot/flux/im": h5py.ExternalLink("raw.h5", "adc"),
    }
    odd = {"raw": FLUX.real, "loop": h5py.SoftLink("/"), "gone": h5py.SoftLink("/nowhere")}
    write_hdf5(tmp_path / "a.h5", COMMON | links | odd)
    assert_whole(tmp_path / "a.h5")


def test_an_hdf5_file_that_a_logger_has_open(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(COMMON | {"flux": FLUX})
        file.flush()
        assert_whole(tmp_path / "a.h5")
        python(
            "-c",
            "import nls_fem; assert nls_fem.read_measurements('a.h5').flux.shape == (9, 3)",
            cwd=tmp_path,
        )


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_workspace_with_structs_and_a_string(tmp_path, compressed):
    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)

    path, content = (
        tmp_path / "a.mat",
        {"run": {"setup": COMMON, "flux": FLUX, "who": "me"}, "label": "x"},
    )
    savemat(path, content, do_compression=compressed)
    names = b"".join(element(1, name) for name in (b"when", b"MCOS", b"datetime"))
    raw = path.read_bytes()
    path.write_bytes(
        raw[:128] + element(14, element(6, struct.pack("<II", 17, 0)) + names) + raw[128:]
    )
    assert_whole(path)


def test_what_is_ambiguous_or_foreign_is_named(tmp_path):
    savemat(tmp_path / "two.mat", {"first": COMMON | {"flux": FLUX}, "second": {"flux": FLUX}})
    (tmp_path / "octave.mat").write_text("# Created by Octave 8.4.0\n# name: flux\n")
    np.savez(
        tmp_path / "turns.npz", **COMMON, amplitude=np.abs(FLUX), phase=np.angle(FLUX, deg=True)
    )
    for name, cause in {
        "two.mat": "unclear which",
        "octave.mat": "Octave",
        "turns.npz": "degrees",
    }.items():
        with pytest.raises(nls_fem.InputError, match=cause):
            nls_fem.read_measurements(tmp_path / name)


def test_frames_with_their_axes(tmp_path):
    x, y, stack = np.arange(3.0), np.arange(4.0), np.arange(24, dtype=np.uint16).reshape(2, 3, 4)
    np.savez(tmp_path / "a.npz", x=x, y=y, times=[1, 2], values=stack)
    data = nls_fem.read_measurements(tmp_path / "a.npz")
    assert (data.quantity, data.part) == ("field", "intensity")
    assert np.array_equal(data.values[1], 12 + data.points @ [4, 1])
    np.savez(tmp_path / "a.npz", x=y, y=y, times=[1, 2], values=stack)
    with pytest.raises(nls_fem.InputError, match="not t × x × y"):
        nls_fem.read_measurements(tmp_path / "a.npz")


def test_the_kind_and_sigma_are_stored(tmp_path):
    data = nls_fem.Measurements(
        **COMMON, values=FLUX.real, quantity="field", part="real", sigma=[1, 2, 3]
    )
    nls_fem.write_measurements(tmp_path / "a.npz", data)
    found = nls_fem.read_measurements(tmp_path / "a.npz")
    assert (found.quantity, found.part, found.sigma.tolist()) == ("field", "real", [[1, 2, 3]])
    with pytest.raises(nls_fem.InputError, match="its part is 'real'"):
        nls_fem.read_measurements(tmp_path / "a.npz", part="intensity")


CELLS = {
    "flux": lambda z: f"{z.real!r}{z.imag:+.17g}i",
    "Flux": lambda z: f"{z.real!r} {'-' if z.imag < 0 else '+'} {abs(z.imag)!r}i",
    "value": repr,
    "values": lambda z: f" ({z.real:.18e}+{z.imag:.18e}j)",
    "amplitude,phase": lambda z: f"{abs(z)!r},{np.angle(z)}",
    "Magnitude [V],Phase (°)": lambda z: f"{abs(z)!r},{np.angle(z, deg=True)}",
    "Re(u),Im(u)": lambda z: f"{z.real!r},{z.imag!r}",
}


def german(text):
    return text.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize("save", [str, german, lambda text: text.replace("\n", "\n# a note\n", 1)])
@pytest.mark.parametrize("header", CELLS)
def test_complex_numbers_in_a_table(tmp_path, header, save):
    rows = (
        f"{POINTS[s, 0]},{POINTS[s, 1]},{TIMES[t]},{CELLS[header](complex(FLUX[t, s]))}"
        for t, s in np.ndindex(9, 3)
    )
    (tmp_path / "a.csv").write_text(save("\n".join([f"x,y,Time (s),{header}", *rows])))
    assert_whole(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("pattern", "cells"),
    [
        ("{0}", "flux"),
        ("{0}_real,{0}_imag", "Re(u),Im(u)"),
        ("Re({0}),Im({0})", "Re(u),Im(u)"),
        ("{0} abs,{0} phase [deg]", "Magnitude [V],Phase (°)"),
    ],
)
def test_a_column_for_each_sensor_goes_by_name(tmp_path, pattern, cells):
    names, order = ["PD1", "PD2", "east"], [2, 0, 1]
    (tmp_path / "where.csv").write_text(
        "name,x,y,sigma\n"
        + "\n".join(f"{n},{x},{y},0.5" for n, (x, y) in zip(names, POINTS, strict=True))
    )
    rows = [
        ",".join([str(t), *(CELLS[cells](complex(row[k])) for k in order)])
        for t, row in zip(TIMES, FLUX, strict=True)
    ]
    (tmp_path / "a.csv").write_text(
        "\n".join([",".join(["t", *(pattern.format(names[k]) for k in order)]), *rows])
    )
    assert assert_whole(tmp_path / "a.csv", sensors=tmp_path / "where.csv").sigma.max() == 0.5
    with pytest.raises(nls_fem.InputError, match="columns for 3 sensors"):
        nls_fem.read_measurements(tmp_path / "a.csv", sensors=POINTS[:2])
    with pytest.raises(nls_fem.InputError, match=r"sensors=..."):
        nls_fem.read_measurements(tmp_path / "a.csv")


@pytest.mark.parametrize("row", ["(1.5),0,1+2i", "1.5,0,(2.5)"])
def test_brackets_around_a_real_number_are_not_dropped(tmp_path, row):
    rest = "".join(f"1.5,{t},(1+{t}j)\n" for t in range(1, 9))
    (tmp_path / "flux.csv").write_text(f"x,t,flux\n{row}\n{rest}")
    with pytest.raises(nls_fem.InputError, match="line 2"):
        nls_fem.read_measurements(tmp_path / "flux.csv")

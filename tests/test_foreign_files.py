"""Tables, arrays and meshes as instruments and other programs write them."""

import itertools

import gmsh
import h5py
import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io

import nls_fem
from helpers import gmsh_model

POINTS = np.array([[-1.0, 0.25], [0.5, -1.0], [1.0, 0.125]])
TIMES = np.arange(12) * 0.25
FLUX = np.random.default_rng(1).normal(size=(12, 6)).view(complex).round(6)
STAMPS = {
    "seconds": "{:.9g}".format,
    "clock": lambda t: f"23:59:{58 + t:06.3f}" if t < 2 else f"00:00:{t - 2:06.3f}",
    "date": lambda t: f"2025-03-04T05:06:{7 + t:06.3f}Z",
}
PREAMBLES = [
    "",
    "Instrument{s}DSO 4\nTime{s}05:06:07\nPoints{s}12\n\n",
    "LabVIEW Measurement{s}\nSeparator{s}Tab\nTime{s}05:06:07\n***End_of_Header***{s}\n\n",
]


@given(
    st.sampled_from(PREAMBLES),
    st.sampled_from(["t", "time_s", "Time (s)", "X_Value", "Timestamp"]),
    st.sampled_from([("re", "im"), ("I", "Q"), ("Real", "Imag")]),
    st.sampled_from(["ch{k}_{part}", "{part}{k}", "probe {k} {part} (V)"]),
    st.sampled_from(list(STAMPS)),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from([".csv", ".lvm", ".txt"]),
)
def test_any_logger_table_is_read_back(
    tmp_path_factory, above, time, parts, column, stamp, s, suffix
):
    path = tmp_path_factory.mktemp("table") / f"log{suffix}"
    names = [column.format(k=k, part=part) for k in range(3) for part in parts]
    rows = [
        [STAMPS[stamp](t), *map(repr, row.tolist())]
        for t, row in zip(TIMES, FLUX.view(float), strict=True)
    ]
    path.write_text(above.format(s=s) + "\n".join(map(s.join, [[time, *names], *rows])))
    data = nls_fem.read_measurements(path, sensors=POINTS)
    assert np.allclose(data.times, TIMES) and np.array_equal(data.flux, FLUX)


def test_times_that_were_rounded_until_they_repeat():
    times = 100 + np.arange(60) * 4e-4
    data = nls_fem.Measurements([0], times.round(3), np.exp(1j * times))
    assert np.allclose(data.times, times, rtol=0, atol=1e-4) and "rounded" in data.notes[0]


@pytest.mark.parametrize("order", [list(order) for order in itertools.permutations(range(3))])
@pytest.mark.parametrize("shape", [(3, 9, 10), (2, 9, 9), (3, 9, 9), (9, 9, 9)])
@pytest.mark.parametrize("kind", [".npz", ".mat", ".h5", "labels.h5", "scales.h5"])
def test_frames_in_any_order_come_back_or_say_what_was_assumed(tmp_path, order, shape, kind):
    path = tmp_path / f"a{kind}"
    stack = np.random.default_rng(0).integers(1, 200, shape).astype("u1")
    axes = {name: np.arange(n) + 0.5 for name, n in zip(("times", "x", "y"), shape, strict=True)}
    arrays = axes | {"values": stack.transpose(order)}
    if kind.endswith(".h5"):
        with h5py.File(path, "w") as file:
            file.update(arrays)
            for dim, name in zip(
                file["values"].dims, np.array(list(axes))[order].tolist(), strict=True
            ):
                if kind == "labels.h5":
                    dim.label = name
                if kind == "scales.h5":
                    file[name].make_scale(name)
                    dim.attach_scale(file[name])
    else:
        np.savez(path, **arrays) if kind == ".npz" else io.savemat(path, arrays)
    data = nls_fem.read_measurements(path)
    if len(set(shape)) == 3 or len(kind) > 4:
        assert np.array_equal(data.stack, stack) and not data.remarks
    else:
        assert "were taken as" in data.remarks[0]


def test_masks_in_a_list_of_frames_are_kept():
    frames = [np.ma.array(np.ones((9, 9)), mask=np.eye(9) * k) for k in range(2)]
    data = nls_fem.Measurements.from_frames(range(9), range(9), [0, 1], frames)
    assert np.isnan(data.values).sum(1).tolist() == [0, 9]


def test_what_belongs_to_another_program_is_left_alone(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"run/flux": FLUX.real, "run/times": TIMES, "run/points": POINTS})
        file.update({"laser/sigma": 40.0, "daq/format_version": "7.1"})
        file["run/flux"].attrs["part"] = "real"
    data = nls_fem.read_measurements(tmp_path / "a.h5")
    assert data.sigma is None and data.part == "real" and "laser/sigma" in data.remarks[0]


def test_chunks_that_a_logger_never_wrote_are_gaps(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(times=TIMES, points=POINTS)
        file.create_dataset("flux", FLUX.shape, complex, chunks=(4, 3))[:8] = FLUX[:8]
    flux = nls_fem.read_measurements(tmp_path / "a.h5").flux
    assert np.array_equal(flux[:8], FLUX[:8]) and np.isnan(flux[8:]).all()


def test_bytes_count_as_the_numbers_that_they_become(tmp_path, monkeypatch):
    phase = np.tile(np.arange(201, 204, dtype="u1"), (12, 1))
    np.savez(
        tmp_path / "a.npz", points=POINTS, times=TIMES, amplitude=phase // 100, phase_deg=phase
    )
    assert np.allclose(
        np.angle(nls_fem.read_measurements(tmp_path / "a.npz").flux, True) % 360, phase, 1e-12
    )
    np.savez(
        tmp_path / "a.npz",
        points=np.arange(1000),
        times=np.arange(2000),
        flux=np.ones((2000, 1000), "u1"),
    )
    monkeypatch.setenv("NLS_FEM_MEMORY_GB", "0.1")
    with pytest.raises(nls_fem.InputError, match=r"holds 0\.032 GB"):
        nls_fem.read_measurements(tmp_path / "a.npz")


# A strip of 3 × 1, in six triangles.
NODES = np.array([(x, y, 0.0) for y in (0, 1) for x in range(4)])
TRIANGLES = np.array([t for k in range(3) for t in ([k, k + 1, k + 5], [k, k + 5, k + 4])])
FLOOR, END = np.array([[0, 1], [1, 2], [2, 3]]), np.array([[3, 7]])


def facts(source, **options):
    found = nls_fem.Geometry(source, **options).coarse.describe()
    groups = {name: round(size, 9) for name, size in found["groups"].items()}
    return round(found["volume"], 9), round(found["boundary"], 9), groups


def listed(rows, first=1):
    return [", ".join(map(str, [k, *row])) for k, row in enumerate(rows.tolist(), first)]


@pytest.mark.parametrize("spelling", [str, str.lower, lambda text: text.replace("\n", "\r\n")])
def test_abaqus_comments_sets_and_surfaces(tmp_path, spelling):
    lines = [
        "*Heading",
        "a strip",
        "*NODE",
        *listed(NODES[:5]),
        "*NODE, NSET=REST",
        *listed(NODES[5:], 6),
    ]
    lines += [
        "*ELEMENT, TYPE=CPS3",
        *listed(TRIANGLES[:2] + 1),
        "** more",
        *listed(TRIANGLES[2:] + 1, 3),
    ]
    lines += ["*ELEMENT, TYPE=T2D2, ELSET=floor", *listed(FLOOR + 1, 20)]
    lines += ["*SURFACE, TYPE=ELEMENT, NAME=end", "5, S2"]
    (tmp_path / "a.inp").write_bytes(spelling("\n".join(lines) + "\n").encode())
    assert facts(tmp_path / "a.inp") == (3, 8, {"floor": 3, "end": 1})


@pytest.mark.parametrize(
    ("name", "key"), [("a.vtu", "tags"), ("a.xdmf", "tags"), ("a.mesh", "medit:ref")]
)
def test_tags_of_facets_become_groups(tmp_path, name, key):
    cells = [("triangle", TRIANGLES), ("line", np.r_[FLOOR, END])]
    tags = [np.ones(6, int), np.array([2000003] * 3 + [2000004])]
    meshio.Mesh(NODES, cells, cell_data={key: tags}).write(tmp_path / name)
    volume, boundary, groups = facts(tmp_path / name)
    assert (volume, boundary, sorted(groups.values())) == (3, 8, [1, 3])


@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf"])
def test_a_crack_stays_open(tmp_path, name):
    cells = np.r_[TRIANGLES[:2], np.where(TRIANGLES[2:] == 1, 8, TRIANGLES[2:])]
    meshio.write_points_cells(tmp_path / name, NODES[[*range(8), 1]], [("triangle", cells)])
    assert facts(tmp_path / name, slits=True)[:2] == (3, 10)


@pytest.mark.parametrize("data_format", ["HDF", "XML"])
def test_an_xdmf_series_under_another_name(tmp_path, data_format, monkeypatch):
    monkeypatch.chdir(tmp_path)  # meshio puts the heavy data here
    with meshio.xdmf.TimeSeriesWriter("a.xdmf", data_format) as writer:
        writer.write_points_cells(NODES, [("triangle", TRIANGLES)])
        for t in (0.0, 1.0):
            writer.write_data(t, point_data={"u": NODES[:, 0] * t})
    assert facts((tmp_path / "a.xdmf").rename(tmp_path / "b.xdmf"))[:2] == (3, 8)


@pytest.mark.parametrize("name", ['wall "A" <1> & co', "a\nDilate {{0, 0, 0}, 3} {Surface{1};} //"])
@pytest.mark.parametrize("kernel", ["occ", "geo"])
def test_a_name_in_a_live_model_stays_text(kernel, name):
    with gmsh_model() as model:
        factory = getattr(gmsh.model, kernel)
        points = [factory.addPoint(*NODES[k]) for k in (0, 3, 7, 4)]
        lines = [factory.addLine(*ends) for ends in itertools.pairwise([*points, points[0]])]
        factory.addPlaneSurface([factory.addCurveLoop(lines)])
        factory.synchronize()
        model.addPhysicalGroup(1, lines[:1], name=name)
        volume, _, groups = facts(model)
    assert volume == 3 and list(groups.values()) == [3]


def test_the_physical_surfaces_of_a_live_model_are_the_domain():
    with gmsh_model() as model:
        model.occ.fragment(*([(2, model.occ.addRectangle(x, 0, 0, 2, 1))] for x in (0, 2)))
        model.occ.synchronize()
        model.addPhysicalGroup(2, [2])
        assert facts(model)[:2] == (2, 6)

"""Geometry files of every kind, made here with Gmsh, against their exact measures."""

from math import pi

import gmsh
import numpy as np
import pytest

import nls_fem
from helpers import MESHES, gmsh_model

OCC = 'SetFactory("OpenCASCADE");\n'
DISC = OCC + "Disk(1) = {0, 0, 0, 1};\n"
MEASURES = {
    "interval": (1, 2, 2),
    "square": (2, 4, 8),
    "disc": (2, pi, 2 * pi),
    "annulus": (2, 1.35 * pi, 3 * pi),
    "l-shape": (2, 3, 8),
    "stadium": (2, 1.12 + 0.49 * pi, 1.6 + 1.4 * pi),
    "plate": (2, 4.8 - 0.0675 * pi, 9.2 + 0.9 * pi),
    "cube": (3, 8, 24),
    "ball": (3, 4 * pi / 3, 4 * pi),
    "cylinder": (3, 1.6 * pi, 5.2 * pi),
}


def measures(source, **options):
    domain = nls_fem.Geometry(source, **options).domain()
    return domain.dim, domain.volume, domain.boundary


def script(tmp_path, text):
    (tmp_path / "domain.geo").write_text(text)
    return tmp_path / "domain.geo"


@pytest.mark.parametrize("name", MEASURES)
def test_the_supplied_geometries_and_their_groups(name):
    facts = nls_fem.Geometry(MESHES / f"{name}.geo").domain().describe()
    assert (facts["dim"], facts["volume"], facts["boundary"]) == pytest.approx(MEASURES[name], 1e-3)
    assert sum(facts["groups"].values()) == pytest.approx(facts["boundary"])


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_mesh_formats_with_overlapping_groups_and_gaps_in_the_numbers(tmp_path, version, binary):
    with gmsh_model(MshFileVersion=version, Binary=binary, MeshSizeMax=0.5) as model:
        model.occ.addRectangle(0, 0, 0, 2, 1)
        model.occ.synchronize()
        for dim, entities, name in [
            (1, [1, 2], "a"),
            (1, [2, 3, 4], "b"),
            (2, [1], "c"),
            (2, [1], "d"),
        ]:
            model.addPhysicalGroup(dim, entities, name=name)
        model.mesh.generate(2)
        tags = model.mesh.getNodes()[0]
        model.mesh.renumberNodes(tags, 7 * tags[::-1] + 100)
        gmsh.write(str(tmp_path / "mesh.msh"))
    facts = nls_fem.Geometry(tmp_path / "mesh.msh").domain().describe()
    assert (facts["volume"], facts["boundary"]) == pytest.approx((2, 6))
    assert facts["groups"] == pytest.approx({"a": 3, "b": 4})


@pytest.mark.parametrize("cells", ["triangles", "quadrilaterals", "mixed"])
@pytest.mark.parametrize(("order", "serendipity"), [(2, 0), (2, 1), (3, 0), (4, 1)])
def test_curved_cells_of_any_mix(tmp_path, cells, order, serendipity):
    with gmsh_model(MeshSizeMax=0.3, SecondOrderIncomplete=serendipity) as model:
        for centre in (0, 3):
            model.occ.addDisk(centre, 0, 0, 1, 1)
        model.occ.synchronize()
        for surface in {"triangles": [], "quadrilaterals": [1, 2], "mixed": [1]}[cells]:
            model.mesh.setRecombine(2, surface)
        model.mesh.generate(2)
        model.mesh.setOrder(order)
        gmsh.write(str(tmp_path / "mesh.msh"))
    assert measures(tmp_path / "mesh.msh") == pytest.approx((2, 2 * pi, 4 * pi), 1e-3)


@pytest.mark.parametrize("base", ["", "Recombine Surface{1};"])
def test_prisms_and_hexahedra(tmp_path, base):
    text = f"{OCC}Rectangle(1) = {{0, 0, 0, 2, 1}};{base}"
    path = script(tmp_path, text + "Extrude {0, 0, 1} {Surface{1}; Layers{2}; Recombine;}")
    assert measures(path) == pytest.approx((3, 2, 10))


@pytest.mark.parametrize("suffix", [".step", ".brep"])
def test_cad_files_with_touching_parts(tmp_path, suffix):
    with gmsh_model() as model:
        for left in (0, 1):
            model.occ.addBox(left, 0, 0, 1, 1, 1)
        model.occ.synchronize()
        gmsh.write(str(tmp_path / f"part{suffix}"))
    assert measures(tmp_path / f"part{suffix}", scale=0.5) == pytest.approx((3, 0.25, 2.5))


def test_a_flat_domain_in_a_tilted_plane(tmp_path):
    path = script(tmp_path, DISC + "Rotate {{1, 2, 0}, {0, 0, 1}, 1} {Surface{1};}")
    assert measures(path) == pytest.approx((2, pi, 2 * pi), 1e-3)


def test_a_live_model_is_left_as_it_was():
    with gmsh_model(MeshSizeMax=7) as model:
        model.occ.addDisk(0, 0, 0, 1, 1)
        model.occ.synchronize()
        assert measures(model) == pytest.approx((2, pi, 2 * pi), 1e-3)
        assert measures(MESHES / "square.geo") == pytest.approx((2, 4, 8))
        assert model.getEntities(2) == [(2, 1)] and not len(model.mesh.getNodes()[0])
        assert gmsh.option.getNumber("Mesh.MeshSizeMax") == 7


def test_cells_follow_the_size_and_the_curve():
    domain = nls_fem.Geometry(MESHES / "disc.geo").domain(0.1)
    assert domain.cell_size == pytest.approx(0.1, rel=0.1)
    assert np.allclose(
        np.linalg.norm(domain.wall.positions(np.array([[0.3]])), axis=2), 1, atol=1e-6
    )


@pytest.mark.parametrize(
    "line",
    [
        'SystemCall "touch {}";',
        'System "touch {}";',
        'NonBlockingSystemCall "touch {}";',
        '/* */ SystemCall/**/StrCat("touch ", "{}");',
        'OnelabRun("x", "touch {}");',
        'Include "other.geo";',
        'Merge "other.geo";',
        'Merge StrCat("other", ".geo");',
        'Merge "other.msh";',
    ],
)
def test_a_script_cannot_run_a_command(tmp_path, line):
    witness = tmp_path / "witness"
    for name in ("other.geo", "other.msh"):
        (tmp_path / name).write_text(f'SystemCall "touch {witness}";\n')
    with pytest.raises(nls_fem.InputError):
        measures(script(tmp_path, DISC + line.format(witness)))
    assert not witness.exists()


def test_a_script_writes_nothing_and_its_options_file_is_not_run(tmp_path):
    (tmp_path / "domain.geo.opt").write_text(f'SystemCall "touch {tmp_path}/witness";\n')
    (tmp_path / "disc.geo").write_text(DISC)
    text = f'// SystemCall in a comment\nInclude "disc.geo";\nMesh 2;\nSave "{tmp_path}/out.msh";'
    assert measures(script(tmp_path, text)) == pytest.approx((2, pi, 2 * pi), 1e-3)
    assert {p.name for p in tmp_path.iterdir()} == {"domain.geo", "domain.geo.opt", "disc.geo"}


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("empty.geo", "", "no curve"),
        ("typo.geo", "Point(1) = {0, 0;", "syntax"),
        ("shell.geo", OCC + "Sphere(1) = {0, 0, 0, 1}; Delete {Volume{1};}", "flat"),
        ("twins.geo", OCC + "Rectangle(1) = {0,0,0,1,1}; Rectangle(2) = {1,0,0,1,1};", "Coherence"),
        ("cut.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 9", "cut.msh"),
        ("mesh.xdmf", "<Xdmf/>", "no grid"),
        ("mesh.xdmf", "<Xdmf><Dom", "damaged"),
        ("mesh.obj", "v 0 0 0", "one of the kinds .geo"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(nls_fem.InputError, match=cause) as refusal:
        measures(tmp_path / name)
    assert name in str(refusal.value)


@pytest.mark.parametrize(("shape", "size"), [("annulus", 0.12), ("square", 0.15), ("ball", 0.3)])
def test_a_large_mesh_is_refined_from_a_coarse_one_with_its_curved_wall(shape, size):
    geometry = nls_fem.Geometry(MESHES / f"{shape}.geo")
    whole = geometry.domain(size)
    geometry._most_cells = whole.cells / 3
    refined = geometry.domain(size)
    assert refined.cells % 2**whole.dim == 0 and 0.7 < refined.cell_size / whole.cell_size < 1.2
    for key in ("volume", "boundary", "groups"):
        assert refined.describe()[key] == pytest.approx(whole.describe()[key], rel=1e-3)


@pytest.mark.slow
def test_a_solid_is_meshed_by_gmsh_alone_unless_its_checkpoint_was_not():
    geometry = nls_fem.Geometry(MESHES / "cube.geo")
    even = geometry.domain(0.11)
    geometry._mesh_as_in_format(3)
    assert geometry.domain(0.11).cells == 8 * geometry.domain(0.22).cells != even.cells

"""A geometry is what it was when it was given, and what it asks for is done or reported."""

from math import pi

from mpi4py import MPI

import gmsh
import meshio
import numpy as np
import pytest
from dolfinx import io, mesh

import nls_fem
from helpers import blob, error_of, gmsh_model, solve, square_data

OCC = 'SetFactory("OpenCASCADE");\n'
SQUARE = (
    "Point(1) = {-1, -1, 0}; Point(2) = {1, -1, 0}; Point(3) = {1, 1, 0}; Point(4) = {-1, 1, 0};\n"
    "Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};\n"
    "Curve Loop(1) = {1:4}; Plane Surface(1) = {1};\n"
)
SLIT = SQUARE + (
    "Point(5) = {0.3, -0.5, 0}; Point(6) = {0.3, 0.3, 0}; Line(5) = {5, 6}; Curve{5} In "
    "Surface{1};\n"
    'Physical Surface(1) = {1}; Physical Curve("fin") = {5};\n'
)


def script(tmp_path, text, name="domain.geo"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def facts(source, size=None, **options):
    return nls_fem.Geometry(source, **options).domain(size).describe()


@pytest.mark.parametrize("kernel", ["occ", "geo"])
def test_a_live_model_outlives_other_models_and_gmsh_itself(kernel):
    with gmsh_model(RecombineAll=1) as model:
        factory = getattr(model, kernel)
        corners = [
            factory.addPoint(x, y, 0) for x, y in [(0, 0), (2, 0), (0, 1), (0.2, 0.2), (0.7, 0.2)]
        ]
        sides = [
            factory.addLine(corners[a], corners[b]) for a, b in [(0, 1), (1, 2), (2, 0), (3, 4)]
        ]
        surface = factory.addPlaneSurface([factory.addCurveLoop(sides[:3])])
        factory.synchronize()
        model.mesh.embed(1, sides[3:], 2, surface)
        model.addPhysicalGroup(1, sides[:1], name='the "System"')
        model.addPhysicalGroup(1, sides[3:], 7)
        geometry = nls_fem.Geometry(model, slits=[7])
        model.add("another")
        model.occ.addDisk(0, 0, 0, 1, 1)
        model.occ.synchronize()
        assert geometry.domain(0.2).volume == pytest.approx(1)
    found = geometry.domain(0.1).describe()
    assert found["groups"] == pytest.approx({'the "System"': 2, "7": 1})
    assert found["cell_type"] == "triangle" and found["cells"] > 150


def test_a_file_may_change_after_it_was_read(tmp_path):
    geometry = nls_fem.Geometry(script(tmp_path, SQUARE))
    script(tmp_path, OCC + "Disk(1) = {0, 0, 0, 1};")
    assert geometry.domain(0.3).volume == pytest.approx(4)


def test_reads_share_no_state_with_the_user_or_with_each_other(tmp_path):
    with gmsh_model() as model:
        model.occ.addBox(0, 0, 0, 1, 2, 3)
        model.occ.synchronize()
        gmsh.write(str(tmp_path / "box.step"))
        gmsh.parser.setNumber("lc", [0.3])
        facts(
            script(
                tmp_path, 'Geometry.OCCTargetUnit = "M"; Mesh.RecombineAll = 1; Merge "box.step";'
            )
        )
        assert gmsh.option.getNumber("Mesh.RecombineAll") == 0 and list(gmsh.parser.getNames()) == [
            "lc"
        ]
    with pytest.raises(nls_fem.InputError, match="syntax"):
        facts(script(tmp_path, OCC + "Disk(1) = {0, 0, 0, 1}\nDisk(2) = {5, 0, 0, 1};"))
    assert facts(tmp_path / "box.step")["volume"] == pytest.approx(6)


@pytest.mark.parametrize(
    "text",
    [
        SQUARE + "Transfinite Curve{1:4} = 3; Transfinite Surface{1}; Recombine Surface{1};",
        "Point(1) = {0, 0, 0}; Extrude {2, 0, 0} {Point{1}; Layers{2};} Extrude {0, 2, 0} "
        "{Line{1}; Layers{2};}",
        SQUARE + "Extrude {0, 0, 1} {Surface{1}; Layers{1};}",
    ],
)
def test_a_structured_geometry_reaches_the_size(tmp_path, text):
    domain = nls_fem.Geometry(script(tmp_path, text)).domain(0.2)
    assert 0.15 < domain.cell_size < 0.26 and "set aside" in domain.notes[0]


def test_a_given_mesh_that_is_too_coarse_is_cut_up(tmp_path):
    points = [[-1.0, -1], [1, -1], [1, 1], [-1, 1]]
    meshio.write_points_cells(tmp_path / "two.vtu", points, [("triangle", [[0, 1, 2], [0, 2, 3]])])
    result = nls_fem.reconstruct(tmp_path / "two.vtu", nls_fem.Equation(), square_data())
    assert error_of(result, blob) < 0.01 and "cut up" in result.choices["size"].reason


@pytest.mark.parametrize(
    ("text", "news"),
    [
        (SLIT, "are not walls"),
        (SQUARE + "Periodic Curve{2} = {-4} Translate {2, 0, 0};", "Periodic is not imposed"),
        (SQUARE + "Mesh.ScalingFactor = 0.001;", "scale=0.001"),
    ],
)
def test_what_is_not_done_is_reported(tmp_path, text, news):
    result = nls_fem.reconstruct(script(tmp_path, text), nls_fem.Equation(), square_data())
    assert news in result.warnings[0] and result.domain.boundary == pytest.approx(8)


@pytest.mark.slow
def test_a_slit_is_a_wall_on_both_sides(tmp_path):
    def field(x):
        return 2 * np.exp(-((x[0] + 0.35) ** 2 + x[1] ** 2) / 0.06 + 2j * x[0])

    geometry = nls_fem.Geometry(script(tmp_path, SLIT), slits=["fin"])
    assert geometry.domain().describe()["groups"] == pytest.approx({"fin": 1.6})
    data = nls_fem.simulate(
        geometry, nls_fem.Equation(), field, 0.25, size=0.17, frames=1
    ).measurements
    early, x, y = np.abs(data.flux[:50]).max(0), *data.points.T
    front, back = (
        early[(np.abs(y + 0.1) < 0.1) & (np.abs(x - 0.3 - side) < 0.002)].mean()
        for side in (-0.002, 0.002)
    )
    assert front > 20 * back
    assert (
        error_of(nls_fem.reconstruct(geometry, nls_fem.Equation(), data.with_noise(0.05)), field)
        < 0.02
    )
    with pytest.raises(nls_fem.InputError, match="two sides"):
        nls_fem.simulate(geometry, nls_fem.Equation(), field, 0.01, size=0.5, sensors=[[0.3, 0]])


def test_a_cracked_mesh(tmp_path):
    with gmsh_model(MeshSizeMax=0.2):
        gmsh.merge(str(script(tmp_path, SLIT)))
        gmsh.model.mesh.generate(2)
        gmsh.plugin.setNumber("Crack", "PhysicalGroup", gmsh.model.getPhysicalGroups(1)[0][1])
        gmsh.plugin.run("Crack")
        gmsh.write(str(tmp_path / "named.msh"))
        gmsh.model.removePhysicalGroups(gmsh.model.getPhysicalGroups(1))
        gmsh.write(str(tmp_path / "bare.msh"))
    assert facts(tmp_path / "named.msh")["boundary"] == pytest.approx(9.6)
    with pytest.raises(nls_fem.InputError, match="If the crack is meant"):
        facts(tmp_path / "bare.msh")
    assert facts(tmp_path / "bare.msh", slits=True)["boundary"] == pytest.approx(9.6)


@pytest.mark.parametrize("suffix", [".med", ".vtk", ".inp", ".unv", ".xao", ".geo_unrolled"])
@pytest.mark.parametrize("order", [1, 2])
def test_what_gmsh_writes_is_read_directly_and_through_merge(tmp_path, suffix, order):
    with gmsh_model(MeshSizeMax=0.15, ElementOrder=order) as model:
        model.occ.addDisk(0, 0, 0, 1, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(1, [1], name="System")
        model.addPhysicalGroup(2, [1], name="all")
        model.mesh.generate(2)
        gmsh.write(str(tmp_path / f"disc{suffix}"))
    merging = [script(tmp_path, f'Merge "disc{suffix}";')] * (suffix != ".inp")
    for path in (tmp_path / f"disc{suffix}", *merging):
        found = facts(path)
        named = found["groups"] or {"none": found["boundary"]}
        assert found["groups"] or (suffix, path.suffix) == (".vtk", ".geo")  # Gmsh drops them
        lengths = np.array([2 * found["volume"], *named.values()])
        assert lengths == pytest.approx(2 * pi, 5e-3 if order == 1 else 1e-4)


def test_a_group_may_have_a_forbidden_word_for_its_name(tmp_path):
    path = script(
        tmp_path, SQUARE + 'Physical Surface("Plugin") = {1}; Physical Curve("System") = {1};'
    )
    assert facts(path)["groups"] == {"System": pytest.approx(2)}


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_the_files_of_dolfinx_and_of_meshio(tmp_path, kind):
    dim = 2 if kind in ("triangle", "quadrilateral") else 3
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    box = create(MPI.COMM_WORLD, *[2] * dim, mesh.CellType[kind])
    left = mesh.locate_entities_boundary(box, dim - 1, lambda x: x[0] < 1e-9)
    with io.XDMFFile(box.comm, tmp_path / "plain.xdmf", "w") as file:
        file.write_mesh(box)
    with io.XDMFFile(box.comm, tmp_path / "tagged.xdmf", "w") as file:
        box.topology.create_connectivity(dim - 1, dim)
        file.write_mesh(box)
        file.write_meshtags(mesh.meshtags(box, dim - 1, left, np.full_like(left, 4)), box.geometry)
    with io.VTKFile(box.comm, tmp_path / "box.pvd", "w") as file:
        file.write_mesh(box)
    meshio.read(tmp_path / "plain.xdmf").write(tmp_path / "other.xdmf")
    for path in (*tmp_path.glob("*.xdmf"), *tmp_path.glob("*vtu")):
        found = facts(path)
        assert (found["volume"], found["boundary"]) == pytest.approx((1, 2 * dim)), path.name
        assert found["groups"] == pytest.approx({"4": 1} if path.stem == "tagged" else {})


def test_meshio_and_this_package_read_a_result(tmp_path):
    nls_fem.save_result(solve("square", square_data(), size=0.5), tmp_path, frames=1)
    grid = meshio.read(tmp_path / "initial.vtu")
    assert np.allclose(grid.point_data["abs"], np.abs(blob(grid.points.T)), atol=0.05)
    assert facts(tmp_path / "initial.vtu")["volume"] == pytest.approx(4)

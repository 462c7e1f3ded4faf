"""No command harms a user's file, and no stored work is reused after what it came from changed."""

import contextlib
import json
import shutil
from importlib import import_module

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import nls_fem
from helpers import MESHES, PACKET, ROOT, line_data, summary_of
from nls_fem.cli.main import parser
from nls_fem.io import checkpoint, folder, ownership

CASE = f"""
[mesh]
file = "domain.geo"
[equation]
p = 3
final_time = 0.3
[initial]
u0 = "{PACKET}"
[method]
refine = false
checks = false
[output]
frames = 2
checkpoint_seconds = 0
"""
NAMES = [
    *ownership.RESULT_FILES,
    *checkpoint.FILES,
    *("flux.npz", "field.npz", "places.csv", "notes.txt", "field/frame-0000.vtu"),
    *("field/frame-mine.vtu", ".draft/a", ".ready/initial.vtu", ".moving/summary.json"),
]
COMMANDS = [
    *(
        f"{verb} case.toml -o lab --no-plots {flags}"
        for verb in ("reconstruct", "simulate", "run")
        for flags in ("", "--overwrite", "--resume --overwrite")
    ),
    "design case.toml --sensors 2 -o lab/places.csv --overwrite",
    "export lab --overwrite",
    "export lab -o lab/flux.npz --overwrite",
    "plot lab",
]


def run(line):
    arguments = parser().parse_args(line.split())
    return getattr(import_module(f"nls_fem.cli.{arguments.module}"), arguments.command)(arguments)


def write_case(more=""):
    shutil.copy(MESHES / "interval.geo", "domain.geo")
    with open("case.toml", "w") as file:
        file.write(CASE + more)


def contents(files):
    return {file: file.read_bytes() for file in files if file.is_file()}


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_case()
    return tmp_path


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    """A folder that `run` has written."""
    with contextlib.chdir(place := tmp_path_factory.mktemp("earlier")):
        write_case()
        run("run case.toml -o lab --no-plots")
    return place / "lab"


@settings(max_examples=30)
@example(False, [], "checkpoint.npz", ["reconstruct case.toml -o lab --no-plots"])
@example(True, [], "flux.npz", ["run case.toml -o lab --no-plots --overwrite"])
@example(True, [], "flux.npz", ["export lab -o lab/flux.npz --overwrite"])
@given(
    has_result=st.booleans(),
    strays=st.lists(st.sampled_from(NAMES), max_size=2),
    data=st.sampled_from(["shot.npz", "shot.npz", "flux.npz", "result.npz", *checkpoint.FILES[:2]]),
    commands=st.lists(st.sampled_from(COMMANDS), min_size=1, max_size=2),
)
def test_whatever_lies_in_the_folder_is_intact_afterwards(
    tmp_path_factory, earlier, has_result, strays, data, commands
):
    with contextlib.chdir(place := tmp_path_factory.mktemp("case")):
        lab = place / "lab"
        shutil.copytree(earlier, lab) if has_result else lab.mkdir()
        for name in strays:
            (lab / name).parent.mkdir(exist_ok=True)
            (lab / name).write_text(f"my own {name}")
        (lab / data).unlink(missing_ok=True)
        nls_fem.write_measurements(lab / data, line_data())
        write_case(f'[data]\nfile = "lab/{data}"')
        mine = contents([*place.iterdir(), *(lab / name for name in (*strays, data))])
        for line in commands:
            with contextlib.suppress(nls_fem.InputError):
                run(line)
        assert contents(mine) == mine
        assert {file.name for file in place.iterdir()} == {"case.toml", "domain.geo", "lab"}


def test_our_own_files_are_replaced_unless_the_case_reads_them(here, earlier):
    shutil.copytree(earlier, "lab")
    (here / "lab/notes.txt").write_text("mine")
    assert run("run case.toml -o lab --no-plots --overwrite --set output.frames=3") == 0
    assert run("reconstruct case.toml -o lab --data lab/flux.npz --no-plots --overwrite") == 0
    assert len(list(here.glob("lab/field/*"))) == 2 and (here / "lab/notes.txt").exists()
    for _ in range(2):
        assert run("export lab --overwrite") == 0
    with pytest.raises(nls_fem.InputError, match="the case reads this file"):
        run("run case.toml -o lab --overwrite --set data.file=lab/flux.npz")


def test_a_result_of_a_release_without_a_ledger_is_replaced_but_no_data_beside_it(here):
    shutil.copytree(ROOT / "tests/formats/v3/saved", "lab")
    nls_fem.write_measurements("lab/flux.npz", line_data())
    with pytest.raises(nls_fem.InputError, match=r"flux\.npz: nls-fem did not write"):
        run("run case.toml -o lab --overwrite")
    assert run("reconstruct case.toml -o lab --data lab/flux.npz --no-plots --overwrite") == 0


def test_measurements_replace_only_their_like(here):
    np.savez("measured.npz", points=[0], times=[0], flux=[1])
    with pytest.raises(nls_fem.InputError, match="did not write"):
        nls_fem.write_measurements("measured.npz", line_data())


def test_results_of_a_series_stay_inside_the_folder(here):
    for name in ("...npz", "a.npz"):
        nls_fem.write_measurements(name, line_data())
    run("reconstruct case.toml -o lab/out --data ...npz a.npz --no-plots")
    assert {file.parent.parent for file in here.rglob("summary.json")} == {here / "lab/out"}


def test_a_resumed_series_names_what_changed(here):
    def save(name, **shot):
        nls_fem.write_measurements(name, line_data(**shot))

    def grid(level):
        np.savez("q.npz", x=[-1, 1], values=[level, level])

    (here / "case.toml").write_text(CASE.replace("p = 3", 'p = 3\nq = { file = "q.npz" }'))
    series = "reconstruct case.toml -o lab --data a.npz b.npz --no-plots --resume"
    grid(1), save("a.npz"), save("b.npz")
    run(series)
    before = contents(here.glob("lab/*/*"))
    assert run(series) == 0 and contents(before) == before

    def refused(cause, flags=""):
        with pytest.raises(nls_fem.InputError, match=cause):
            run(f"{series} {flags}")

    refused(r"\[method\] changed", "--set method.prior=edges")
    save("b.npz", gain=2.0)
    refused("b/summary.json: .* the data changed")
    save("b.npz"), save("a.npz", gain=2.0)
    shutil.rmtree("lab/a")
    refused("the first shot's data changed")
    save("a.npz"), grid(2)
    refused("a file that the case reads changed")


def test_a_checkpoint_knows_the_table_of_sensors(here, monkeypatch):
    monkeypatch.setattr(checkpoint.CheckpointFile, "discard", lambda self: None)
    line = "simulate case.toml --no-plots --resume --overwrite --set simulate.sensors=places.csv"
    (here / "places.csv").write_text("x\n-1\n")
    run(line)
    (here / "places.csv").write_text("x\n1\n")
    with pytest.raises(nls_fem.InputError, match="what the sensors read changed"):
        run(line)


@pytest.mark.parametrize("renames", range(9))
def test_a_kill_during_a_write_leaves_one_whole_result(tmp_path, monkeypatch, renames):
    def write(version):
        folder.open_draft(tmp_path)
        summary = {"nls_fem": version, "format_version": 1}
        (tmp_path / folder.DRAFT / "summary.json").write_text(json.dumps(summary))
        for name in ("initial.vtu", "field.pvd", "wall.vtu"):
            (tmp_path / folder.DRAFT / name).write_text(version)
        folder.commit(tmp_path)

    def counted(step):
        def until_killed(*arguments, **options):
            if not next(allowed, False):
                raise SystemExit
            return step(*arguments, **options)

        return until_killed

    write("old")
    allowed = iter([True] * renames)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        for name in ("rename", "replace", "unlink"):
            patch.setattr(type(tmp_path), name, counted(getattr(type(tmp_path), name)))
        write("new")
    files = folder.claim(tmp_path, overwrite=True)
    assert len(files) == 4
    assert {file.read_text() for file in files[1:]} == {summary_of(tmp_path)["nls_fem"]}

"""Programs written against releases 9825177 and a9bcf5d keep working."""

import inspect
import re

import pytest

import nls_fem
from helpers import ROOT, python, summary_of
from nls_fem.case.schema import TABLES, keys_of
from nls_fem.cli.main import parser

COMMON = "petsc_options=None petsc_options_prefix progress"
SIGNATURES = {  # positional parameters in their order, then `*` and those given by name
    "Equation": "* p=3.0 q=1.0 potential=0.0 dispersion=1.0 time=None nonlinearity=None "
    "loss=0.0 neumann=False",
    "Measurements.from_frames": "x y times values name * part=intensity sigma=None",
    "Reconstruction.sample": "self points t=None",
    "Reconstruction.predict": "self",
    "design": "geometry equation initial final_time sensors * noise=0.05 samples=800 "
    "quantity=None part=complex boundary=None start_time=0.0 progress",
    "Measurements": "points times flux name * values=None quantity=flux part=complex sigma=None",
    "Measurements.with_noise": "self level seed=0",
    "Method": "* size=None degree=None cutoff=None carrier=None growth=None epsilon=None lam=None "
    "beta=None x0=None boundary=None start_time=None final_time=None max_iterations=80 "
    "tolerance=0.001 acceleration=auto prior=none checks=True std=False std_draws=16 "
    "factorisation=auto ranks_per_factor=None refine=auto unknown=()",
    "Geometry": "source * scale=1.0 comm slits=None",
    "Geometry.domain": "self size=None",
    "Domain": "mesh groups=None",
    "reconstruct": f"geometry equation data method=None * {COMMON}",
    "InverseProblem": f"geometry equation data method=None * {COMMON}",
    "InverseProblem.solve": "self data=None * start=None",
    "Reconstruction.field": "self t",
    "simulate": "geometry equation initial final_time * size=None degree=None time_step=None "
    "times=None quantity=None part=complex "
    f"scheme=splitting sensors=None frames=21 start_time=0.0 finer_than=None {COMMON}",
    "read_measurements": "path comm * quantity=None part=None sensors=None",
    "write_measurements": "path data comm",
    "save_result": "result path * truth=None frames=41 overwrite=False",
    "load_result": "path comm",
    "plot": "path * animate=False truth=None",
    "relative_error": "found truth * up_to_phase=False",
}
KEYS = {
    "mesh": "file size degree scale slits",
    "equation": "p q potential dispersion start_time final_time nonlinearity loss neumann",
    "initial": "u0",
    "simulate": "scheme time_step size degree noise seed sensors times",
    "data": "file boundary quantity part sensors",
    "method": "solver cutoff carrier growth epsilon max_iterations tolerance acceleration prior "
    "checks std std_draws factorisation ranks_per_factor refine unknown",
    "carleman": "lambda beta x0",
    "pinn": "layers width epochs learning_rate weights batches seed",
    "output": "frames checkpoint_seconds",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_released_signatures(name):
    owner, _, method = name.partition(".")
    now = inspect.signature(
        getattr(getattr(nls_fem, owner), method) if method else getattr(nls_fem, owner)
    ).parameters
    positional, _, named = (
        re.findall(r"(\w+)=?(\S*)", part) for part in SIGNATURES[name].partition("*")
    )
    assert [key for key, p in now.items() if p.kind == p.POSITIONAL_OR_KEYWORD][
        : len(positional)
    ] == [key for key, _ in positional]
    for key, default in positional + named:
        assert str(now[key].default) == default if default else key in now
    assert {key for key, p in now.items() if p.default is p.empty} <= {key for key, _ in positional}


def test_the_released_keys_and_flags():
    for table, keys in KEYS.items():
        assert set(keys.split()) <= set(keys_of(TABLES[table]))
    for line in (
        *(
            f"{name} c -o f --output f --overwrite --no-plots --resume"
            for name in ("simulate", "run")
        ),
        *("reconstruct c --data a b", "plot f --animate --interactive", "mesh f --json", "init f"),
        *("design c --sensors 8 -o f --set a.b=1", "export f --grid 9 --time 1", "mesh f --slits"),
    ):
        assert parser().parse_args(line.split()).command == line.split()[0]


@pytest.mark.parametrize("name", ["api.txt", "api-a9bcf5d.txt"])
def test_the_released_examples(tmp_path, name):
    page = (ROOT / "tests/released" / name).read_text()
    python("-c", "\n".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)), cwd=tmp_path)
    assert summary_of(tmp_path / "line-results")["converged"]

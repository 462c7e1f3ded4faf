"""Expressions and TOML."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nls_fem import InputError
from nls_fem.case.case import Case
from nls_fem.model.expressions import Expression

X = np.random.default_rng(0).normal(size=(3, 7))
LEAVES = st.sampled_from(
    [("x", X[0]), ("y", X[1]), ("t", 0.5), ("pi", np.pi), ("2", 2.0), ("1.5j", 1.5j)]
)
BINARY = {"+": np.add, "-": np.subtract, "*": np.multiply}
UNARY = {"-": np.negative, "tanh": np.tanh, "abs": np.abs, "conj": np.conj}


def grow(parts):
    def binary(sign, a, b):
        return f"({a[0]} {sign} {b[0]})", BINARY[sign](a[1], b[1])

    def unary(name, a):
        return f"{name}({a[0]})", UNARY[name](a[1])

    return st.builds(binary, st.sampled_from(list(BINARY)), parts, parts) | st.builds(
        unary, st.sampled_from(list(UNARY)), parts
    )


@given(st.recursive(LEAVES, grow))
def test_random_formulas_evaluate_as_numpy_does(formula):
    text, value = formula
    assert np.allclose(Expression(text)(X, 0.5), value)


@given(st.text("xyt019.ej+-*/%()<>=&|~, []_'") | st.text())
def test_any_text_is_evaluated_or_refused(text):
    try:
        values = Expression(text)(X)
    except InputError as refusal:
        assert str(refusal)
    else:
        assert values.shape == (7,) and values.dtype.kind in "fc"


def test_comparisons_are_numbers_and_carets_are_powers():
    found = Expression("(x < 0) – (0 < y < 1) + 2 × x^2")(X)
    assert np.allclose(found, 1.0 * (X[0] < 0) - ((X[1] > 0) & (X[1] < 1)) + 2 * X[0] ** 2)


@pytest.mark.parametrize(
    "text",
    [
        *(
            "9**9**9",
            "1" + "0" * 400,
            "(" * 300 + "x" + ")" * 300,
            "-" * 5000 + "x",
            "x+" * 9000 + "x",
        ),
        *(
            "__import__('os')",
            "x.real",
            "[x][0]",
            "lambda: 1",
            "'a' * 3",
            "open(1)",
            "2x",
            "1 + t / T",
            "0,5",
        ),
    ],
    ids=lambda text: text[:12],
)
def test_refused_expressions(text):
    with pytest.raises(InputError):
        Expression(text)


CLEAN = '[mesh]\nfile = "a.geo"\nsize = 0.25\n[equation]\np = 2.5\n[method]\nstd = true\n'


def case(tmp_path, text, encoding="utf-8"):
    (tmp_path / "case.toml").write_bytes(text.encode(encoding))
    return Case(tmp_path / "case.toml", MPI.COMM_WORLD)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n\r\n") + "# größe",
        CLEAN.replace("mesh", "Mesh").replace("size", "SIZE").replace("true", "True"),
        CLEAN.replace("0.25", "0,25").replace("2.5", "2,5"),
        CLEAN.replace('"a.geo"', "“a.geo”").replace("0.25", ".25"),
        "My first case\n" + CLEAN,
    ],
)
def test_toml_as_people_save_it(tmp_path, text, encoding):
    found = case(tmp_path, text, encoding)
    assert (found.method.size, found.equations["u"].p, found.method.std) == (0.25, 2.5, True)
    assert found.settings.mesh.file == "a.geo"


def test_all_mistakes_are_reported_together(tmp_path):
    with pytest.raises(InputError) as refusal:
        case(tmp_path, CLEAN.replace("2.5", "1") + "cutof = 3\nlambda = 2\nepsilon = nan\n")
    for cause in (
        "p must be greater than 1",
        "Did you mean cutoff?",
        "belongs in [carleman]",
        "epsilon",
    ):
        assert cause in str(refusal.value)


def test_a_number_that_could_be_a_thousand_is_refused(tmp_path):
    with pytest.raises(InputError, match="without commas"):
        case(tmp_path, CLEAN + "carrier = 1,250\n")

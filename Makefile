BIN := .venv/bin
UV := .tools/bin/uv
RANKS ?= $(shell [ "$$(env -u OMP_NUM_THREADS nproc)" -ge 2 ] && echo 2 || echo 1)
PYTEST = $(BIN)/python -m pytest -q -n $(RANKS) --dist loadfile

# What touches PETSc's scalars, and what leans most on the other libraries.
SCALAR_TESTS := tests/test_linalg.py tests/test_picard_step.py tests/test_core.py tests/test_eigenmodes.py \
	tests/test_forward.py tests/test_docs.py::test_the_python_samples
LIBRARY_TESTS := tests/test_layouts.py tests/test_gmsh_state.py tests/test_formats.py \
	tests/test_geometry.py tests/test_notebook.py tests/test_docs.py::test_the_tutorial

.PHONY: setup demo paper test test-all test-real test-lowest lint docs bench studies

setup: .venv/.installed

$(UV):
	scripts/system-packages.sh
	python3 -m venv .tools
	.tools/bin/pip install --quiet uv==0.13.15

.venv/.installed: pyproject.toml uv.lock | $(UV)
	scripts/system-packages.sh
	$(UV) sync --frozen --extra solver --extra pinn --all-groups --native-tls --compile-bytecode
	$(BIN)/python -m compileall -q nls_fem
	touch $@

demo: setup
	$(BIN)/mpiexec -n $(RANKS) $(BIN)/nls-fem run demos/hole.toml --overwrite

test: setup
	$(PYTEST) -m "not slow"

test-all: test
	$(PYTEST) -m slow

test-real: | $(UV)
	UV_PROJECT_ENVIRONMENT=.tools/real $(UV) sync --frozen --extra solver-real --native-tls
	.tools/real/bin/python -m pytest -q $(SCALAR_TESTS)

test-lowest: | $(UV)
	$(UV) venv --clear --python 3.12 --native-tls .tools/lowest
	$(UV) pip install --python .tools/lowest --native-tls --resolution lowest-direct -e ".[solver]"
	$(UV) pip install --python .tools/lowest --native-tls hypothesis pytest pytest-timeout
	.tools/lowest/bin/python -m pytest -q $(LIBRARY_TESTS)

docs: setup
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: setup
	$(BIN)/python -m benchmarks paper

bench: setup
	$(BIN)/python -m benchmarks rivals direct libraries startup scaling ranks refinement stepping forecast

studies: setup
	$(BIN)/python -m benchmarks paper differences shapes contraction stability ingredients amplitude walls
	$(BIN)/python -m benchmarks trust causes wideband coverage intensities design beams camera
	$(BIN)/python -m benchmarks engines scans

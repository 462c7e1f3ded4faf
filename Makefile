BIN := .venv/bin
UV := .tools/bin/uv
RANKS ?= $(shell [ "$$(nproc)" -ge 2 ] && echo 2 || echo 1)

.PHONY: setup demo test lint bench studies

setup: .venv/.installed

$(UV):
	scripts/system-packages.sh
	python3 -m venv .tools
	.tools/bin/pip install --quiet uv

.venv/.installed: pyproject.toml uv.lock | $(UV)
	scripts/system-packages.sh
	$(UV) sync --frozen --extra solver --extra pinn --all-groups --native-tls --compile-bytecode
	touch $@

demo: setup
	$(BIN)/mpiexec -n $(RANKS) $(BIN)/nls-fem run demos/hole.toml --overwrite

test: setup
	$(BIN)/python -m pytest -q

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: setup
	$(BIN)/python -m benchmarks rivals kernel startup scaling large

studies: setup
	$(BIN)/python -m benchmarks paper shapes contraction stability ingredients amplitude trust coverage

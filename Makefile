# Each target creates the virtual environment if needed. Only Python 3.11+ and pip are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: demo test test-train test-cluster test-grid-engine lint docs bench clean
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-core
	"$(BIN)/tilegraph" demo demo-out

test: $(VENV)/has-test
	"$(BIN)/pytest" -n auto --maxprocesses 4 --dist loadfile

test-train: $(VENV)/has-test $(VENV)/has-train
	"$(BIN)/python" -c "import torch"
	"$(BIN)/pytest" tests/training

test-cluster: $(VENV)/has-test
	PATH="$(BIN):$$PATH" scripts/slurm-test.sh

test-grid-engine: $(VENV)/has-test
	PATH="$(BIN):$$PATH" scripts/sge-test.sh

lint: $(VENV)/has-lint
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

docs: $(VENV)/has-docs
	"$(BIN)/python" -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs site
	@echo "The manual is at site/index.html"

bench: $(VENV)/has-bench
	"$(BIN)/python" scripts/bench.py $(SLIDE) $(BENCH_FLAGS)

clean:
	rm -rf "$(VENV)" demo-out bench-out site

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv "$(VENV)"

# has-NAME stands for the package with its extra NAME. CI sets PIP_CONSTRAINT to pin the versions.
$(VENV)/has-%: pyproject.toml | $(VENV)/pyvenv.cfg
	"$(BIN)/python" -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch "$@"

# make run                                     correct a synthetic data set, and write output/demo/report.html
# make run SIM=… REF=… [HIST=…] [OUT=…]        correct your own files, and write a report beside OUT
# make test                                    run the tests
# make lint                                    check style, types and layers
# make wheel                                   run the demo from a built wheel
# Each target first sets up .venv, with PYTHON (3.11 or later).

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

# File names reach the shell through the environment, unexpanded, so that no character in them is special.
override SIM := $(value SIM)
override REF := $(value REF)
override HIST := $(value HIST)
override OUT := $(value OUT)
export SIM REF HIST OUT
MAKEOVERRIDES :=

.PHONY: run test lint wheel

ifeq ($(SIM)$(REF)$(HIST)$(OUT),)
run: .venv/.core
	@mkdir -p output
	$(BIN)/xcalib demo -o output/demo --overwrite
else ifeq ($(and $(SIM),$(REF)),)
run:
	$(error Give both SIM and REF, as in `make run SIM=model.nc REF=obs.nc`, or no files for the demo)
else
run: .venv/.core
	@[ -n "$$OUT" ] || mkdir -p output
	@set -e; out="$${OUT:-output/corrected.zarr}"; \
	case "$$SIM" in -*) SIM="./$$SIM";; esac; \
	case "$$HIST" in -*) HIST="./$$HIST";; esac; \
	case "$$out" in -*) out="./$$out";; esac; \
	stem="$${out%/}"; stem="$${stem%.zarr}"; stem="$${stem%.nc}"; \
	if [ -z "$$HIST" ]; then \
		$(BIN)/xcalib specd "$$SIM" --ref "$$REF" -o "$$out"; \
		set -- "$$out" --raw "$$SIM"; \
	else \
		$(BIN)/xcalib fit specd --hist "$$HIST" --ref "$$REF" -o "$${stem}_fit.zarr" --resume; \
		$(BIN)/xcalib apply "$$SIM" --fit "$${stem}_fit.zarr" -o "$$out"; \
		$(BIN)/xcalib apply "$$HIST" --fit "$${stem}_fit.zarr" -o "$${stem}_hist.zarr" --resume; \
		set -- "$${stem}_hist.zarr" --raw "$$HIST" --future "$$out" --raw-future "$$SIM" --fit "$${stem}_fit.zarr"; \
	fi; \
	$(BIN)/xcalib evaluate "$$@" --ref "$$REF" -o "$${stem}_report.html" --overwrite
endif

test: .venv/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel:
	PYTHON=$(PYTHON) .ci/wheel

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("xcalib needs Python 3.11 or later: add PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	$(INSTALL) --upgrade --no-deps --target .venv/schemas dask-kubernetes==2026.3.0 check-jsonschema==0.40.0
	@touch $@ .venv/.core

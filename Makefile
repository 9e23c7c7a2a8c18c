RUN := scripts/with-firedrake
WORKERS ?= 2

.PHONY: help demo test test-all sanitize lint docs wheel-check bench bench-quick bench-unrefined bench-stored bench-nonlinear bench-long bench-gradient bench-accuracy bench-memory paper paper-quick

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-15s %s\n", $$1, $$2 }' Makefile
	@echo "Each uses the active Firedrake. Without one, the first builds it: see docs/install.md."

demo: ## Consolidate the clay under a strip footing
	@$(RUN) python3 demos/footing.py $(ARGS)

# The tests under MPI come last and one at a time: beside a busy worker they take ten times as long.
test: ## Run the tests (ARGS=tests/exact picks some)
ifdef ARGS
	@$(RUN) --test python3 -m pytest $(ARGS)
else
	@$(RUN) --test python3 -m pytest -n $(WORKERS) --dist loadfile -m "parallel[1]"
	@$(RUN) --test python3 -m pytest -m "not parallel[1]"
endif

test-all: ## The same, with the slow ones
	@SLOW_TESTS=1 $(MAKE) --no-print-directory test

SANITIZERS := -O1 -g -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
KERNEL_TESTS := $(addprefix tests/solvers/test_,kernel_calls.py operators.py sweep.py lines.py transfer.py stored_levels.py)

# Python is not instrumented, so the sanitizer's library must come first. It reports on stderr.
# Open MPI's hooks on the allocator would crash under it.
sanitize: ## Run the kernels' tests under the address and undefined-behaviour sanitizers (GCC)
	@$(RUN) --test sh -ec 'LD_PRELOAD="$$(mpicc -print-file-name=libasan.so) $$(mpicc -print-file-name=libstdc++.so)" \
		OMPI_MCA_memory=^patcher ASAN_OPTIONS=detect_leaks=0 TEST_KERNEL_FLAGS="$(SANITIZERS)" \
		python3 -m pytest --capture=sys -m "parallel[1]" "$$@"' sh $(or $(ARGS),$(KERNEL_TESTS))

lint: ## Check style and types
	@$(RUN) --test sh -ec 'python3 -m ruff check; python3 -m ruff format --check; python3 -m mypy'

docs: ## Build the manual as a site, in out/site (installs MkDocs)
	@$(RUN) python3 scripts/install_requirements.py docs
	@NO_MKDOCS_2_WARNING=1 $(RUN) python3 -m mkdocs build
	@echo "To read and search it: python3 -m http.server --bind 127.0.0.1 -d out/site"

wheel-check: ## Build a wheel and run the README's script with it
	@$(RUN) python3 scripts/check_wheel.py

bench: ## Time the solvers against MUMPS
	@$(RUN) python3 benchmarks/run.py $(ARGS)

bench-quick: ## The same, on small meshes
	@$(RUN) python3 benchmarks/run.py --quick $(ARGS)

bench-unrefined: ## Time them on graded meshes that nobody refined (installs Gmsh)
	@$(RUN) python3 scripts/install_requirements.py bench
	@$(RUN) python3 benchmarks/unrefined.py $(ARGS)

bench-stored: ## Time stored levels beside the closed form
	@$(RUN) python3 benchmarks/stored_levels.py $(ARGS)

bench-nonlinear: ## Time a nonlinear run against the linear one, and against Newton with MUMPS
	@$(RUN) python3 benchmarks/nonlinear.py $(ARGS)

bench-gradient: ## Time the gradient of a run by the permeability of every cell
	@$(RUN) python3 -m benchmarks.gradient $(ARGS)

bench-accuracy: ## Time the 3D footing to a known accuracy
	@$(RUN) python3 -m benchmarks.accuracy $(ARGS)

bench-long: ## Time whole runs of many steps, against MUMPS
	@$(RUN) python3 benchmarks/long_runs.py $(ARGS)

bench-memory: ## Watch the memory over 1,000 steps and 100 solvers
	@$(RUN) python3 benchmarks/memory.py $(ARGS)

paper: ## Reproduce the paper's tables
	@$(RUN) python3 demos/paper/run.py $(ARGS)

paper-quick: ## The same, on small meshes
	@$(RUN) python3 demos/paper/run.py --quick $(ARGS)

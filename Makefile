# SPDX-License-Identifier: GPL-2.0
#
# The commands that people type. Each sets up what it needs; see docs/building.md.
# The kernel's build system reads Kbuild, not this file.

# The guest kernel to build for: plain, or debug (lockdep).
FLAVOUR ?= plain

.PHONY: all module module-clippy tools install deb shell demo bench xfstests lint test host-tests guest-tests python clean
.NOTPARALLEL:

all: module tools

module:
ifdef KDIR
	@scripts/kernel-module "$(KDIR)"
else
	@scripts/build module $(FLAVOUR)
endif

module-clippy:
	@scripts/build module-clippy

tools:
	@scripts/build tools

# It builds nothing, so that it can run as root.
install:
	scripts/install tools
	scripts/install module

deb: tools
	@scripts/deb

shell: python
	@scripts/vm $(if $(filter debug,$(FLAVOUR)),--debug)

demo: python
	@scripts/demo

bench: python
	scripts/cargo bench --quiet -p tpfs-bench
	@FILEBENCH="$(FILEBENCH)" scripts/bench $(if $(FULL),--full) $(SUITES)

xfstests: python
	$(if $(XFSTESTS),,$(error name a built checkout: make xfstests XFSTESTS=DIR))
	@scripts/xfstests "$(XFSTESTS)" $(ARGS)

test: lint host-tests guest-tests

lint:
	@scripts/lint

host-tests: python
	python3 -m unittest discover --start-directory tests/scripts
	scripts/cargo test --release --workspace

guest-tests: python
	@scripts/guest-tests

# The VM runner sets up everything but its own interpreter.
python:
	@scripts/setup python >/dev/null

clean:
	rm -rf target

# SPDX-License-Identifier: GPL-2.0
#
# tpfs.ko is three Rust crates and a little C. The module proper uses the other two, the engine
# and the kernel abstractions, which know nothing of each other.

engine   := src/engine/lib.o
linux    := src/linux/lib.o
module   := src/module/tpfs.o
bindings := bindings_generated.rs

obj-m  := tpfs.o
tpfs-y := $(engine) $(linux) $(module) src/linux/shims.o src/module/platform/trace.o

# Only Rust calls the C functions, so they have no prototypes.
ccflags-y := -I$(src)/include -Wno-missing-prototypes -Wno-missing-declarations

# The engine says no_std itself, for Cargo's sake, and Kbuild says it again.
engine_metadata := $(obj)/libtpfs_engine.rmeta
RUSTFLAGS_$(engine) := --crate-name tpfs_engine --emit=metadata=$(engine_metadata) \
	-Aunused_attributes -Aclippy::duplicated_attributes

linux_metadata := $(obj)/liblinux.rmeta
RUSTFLAGS_$(linux) := --crate-name linux --emit=metadata=$(linux_metadata) \
	--cfg=LINUX_$(VERSION)_$(PATCHLEVEL)
$(obj)/$(linux): $(obj)/$(bindings)

RUSTFLAGS_$(module) := --extern tpfs_engine=$(engine_metadata) --extern linux=$(linux_metadata)
$(obj)/$(module): $(obj)/$(engine) $(obj)/$(linux)

# Where src/linux/bindings.rs finds bindgen's output.
export LINUX_BINDINGS := $(abspath $(obj)/$(bindings))

# libclang rejects many of GCC's flags, so it gets only those that affect declarations.
bindgen_c_flags = -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h \
	$(filter -I% -D% -std=% -fms-% -fshort-wchar -funsigned-char,$(_c_flags)) \
	$(basename_flags) $(modname_flags) -DMODULE -D__BINDGEN__ -fno-builtin -w

bindgen_allowlist = $(shell sed -nE "s/^--.*/'&'/p" $(src)/src/linux/bindings.allow)

quiet_cmd_tpfs_bindgen = BINDGEN $@
      cmd_tpfs_bindgen = \
	$(BINDGEN) $< $(bindgen_allowlist) --rust-target 1.85 --use-core \
		--ctypes-prefix kernel::ffi --with-derive-default --no-derive-debug \
		--no-doc-comments --enable-function-attribute-detection \
		-o $@ -- $(bindgen_c_flags); \
	sed -i 's/pub const SHIM_CONSTANT_/pub const /g' $@

targets += $(bindings)
$(obj)/$(bindings): $(src)/src/linux/bindings.h FORCE
	$(call if_changed_dep,tpfs_bindgen)

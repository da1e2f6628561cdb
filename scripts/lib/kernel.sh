# shellcheck shell=bash
# The guest's kernels. A FLAVOUR is `plain`, `debug` or `kasan`.

# Print the options that a flavour asks for.
kernel_options() {
	local fragments=$CHECKOUT/scripts/kernel

	case $1 in
	plain) words_in "$fragments/base.config" ;;
	debug) words_in "$fragments/base.config" "$fragments/debug.config" ;;
	kasan) words_in "$fragments"/{base,debug,kasan}.config ;;
	*) die "no kernel flavour '$1': there are plain, debug and kasan" ;;
	esac | LC_ALL=C sort
}

kernel_dir() {
	{
		kernel_options "$1"
		linux_source_identity
		basename "$(build_root_dir)"
	} | entry_dir "kernel-$1"
}

need_kernel() {
	local flavour=$1 dir
	dir=$(kernel_dir "$flavour")

	need_build_root
	need_linux_source
	is_made "$dir" || make_entry "$dir" "the $flavour kernel" make_kernel "$flavour"
}

# kbuild KERNEL_DIR MAKE_ARGUMENT...
kbuild() {
	local output compiler=gcc
	output=$(path_in_build_root "$1")
	! grep --quiet CONFIG_CC_IS_CLANG=y "$1/requested.config" || compiler=clang
	shift

	in_build_root --bind "$(linux_source_dir)" /linux \
		make --no-print-directory -j"$(nproc)" -C /linux O="$output" CC=$compiler "$@"
}

# An interrupted build carries on where it stopped.
make_kernel() {
	local dir=$1 flavour=$2

	kernel_options "$flavour" >"$dir/requested.config"
	kbuild "$dir" rustavailable
	kbuild "$dir" KCONFIG_ALLCONFIG=requested.config allnoconfig
	# Kconfig drops an option with an unmet dependency and says nothing.
	if grep --invert-match --line-regexp --fixed-strings --file="$dir/.config" "$dir/requested.config"; then
		die "this kernel does not accept the options above"
	fi
	kbuild "$dir" bzImage modules
}

# shellcheck shell=bash
# The build root: a Debian root with the compilers for the kernel and the module.

BUILD_ROOT_PACKAGES=$CHECKOUT/scripts/packages/build-root

build_root_dir() {
	{
		echo "$DEBIAN_SUITE"
		words_in "$BUILD_ROOT_PACKAGES" | LC_ALL=C sort
	} | entry_dir build-root
}

need_build_root() {
	local dir
	dir=$(build_root_dir)

	is_made "$dir" && return
	need_host_packages mmdebstrap debian-archive-keyring
	make_entry "$dir" "the build root" make_build_root
}

make_build_root() {
	bootstrap_debian "$1" "$BUILD_ROOT_PACKAGES"
	as_root mkdir "$1"/{cache,linux,tpfs}
}

# in_build_root [--bind HOST_DIR DIR]... COMMAND...
# Run COMMAND in /tpfs, which is the checkout; the cache is /cache. These paths are the
# same for every checkout and cache, so neither one's place matters to what is built.
in_build_root() {
	local unshare=(unshare --mount)

	((EUID == 0)) || unshare+=(--map-root-user)
	"${unshare[@]}" "$CHECKOUT/scripts/lib/enter-root" "$(build_root_dir)" \
		--bind "$CHECKOUT" /tpfs --bind "$CACHE" /cache "$@"
}

# Print the build root's name for a path in the cache.
path_in_build_root() {
	echo "/cache/${1#"$CACHE"/}"
}

# shellcheck shell=bash
# The Linux source: Debian's package, or the tree or tarball that LINUX_SRC names.

LINUX_SERIES=${LINUX_SERIES:-7.3}

[[ -z ${LINUX_SRC:-} ]] || LINUX_SRC=$(realpath -m "$LINUX_SRC")

# Print what tells this source from any other.
linux_source_identity() {
	if [[ -z ${LINUX_SRC:-} ]]; then
		echo "linux-source-$LINUX_SERIES"
	elif [[ -f $LINUX_SRC ]]; then
		stat --format '%n %s %Y' "$LINUX_SRC"
	elif [[ -f $LINUX_SRC/Kconfig ]]; then
		find "$LINUX_SRC" -name .git -prune -o -type f -printf '%P %s %T@\n' | LC_ALL=C sort
	else
		die "LINUX_SRC=$LINUX_SRC is neither a Linux source tree nor a tarball"
	fi
}

linux_source_dir() {
	if [[ -f ${LINUX_SRC:-}/Kconfig ]]; then
		echo "$LINUX_SRC"
	else
		linux_source_identity | entry_dir linux-source
	fi
}

need_linux_source() {
	local dir
	dir=$(linux_source_dir)

	[[ -d ${LINUX_SRC:-} ]] || is_made "$dir" && return
	need_host_packages debian-archive-keyring xz-utils
	make_entry "$dir" "the Linux source" make_linux_source
}

make_linux_source() {
	local dir=$1 download=$1.download tarball=${LINUX_SRC:-}

	rm -rf "$dir" "$download"
	mkdir "$dir"
	if [[ -z $tarball ]]; then
		download_backport "$download" "linux-source-$LINUX_SERIES"
		dpkg-deb --extract "$download"/*.deb "$download"
		tarball=$download/usr/src/linux-source-$LINUX_SERIES.tar.xz
	fi
	tar --extract --file "$tarball" --directory "$dir" --strip-components=1 --no-same-owner \
		--checkpoint=5000
	[[ -f $dir/Kconfig ]] || die "$tarball does not hold a Linux source tree"
	rm -rf "$download"
}

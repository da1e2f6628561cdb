# shellcheck shell=bash
# What comes from the Debian archive: packages for the host, and whole roots.

DEBIAN_SUITE=trixie
DEBIAN_KEYRING=/usr/share/keyrings/debian-archive-keyring.gpg

# need_host_packages PACKAGE...
need_host_packages() {
	local package missing=()

	command -v dpkg-query >/dev/null || die "setting up needs a Debian host"
	for package; do
		[[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
			missing+=("$package")
	done
	((${#missing[@]} > 0)) || return 0

	with_lock "$CACHE/apt.lock" apt \
		run_step "Installing ${missing[*]}" "$CACHE/apt.log" apt_install "${missing[@]}"
}

apt_install() {
	as_root apt-get update
	as_root env DEBIAN_FRONTEND=noninteractive \
		apt-get install --yes --no-install-recommends "$@"
}

# Print the mirror from which the host takes its own packages.
debian_mirror() {
	local mirror

	mirror=$(listed_mirror)
	if [[ -z $mirror ]]; then
		# apt knows whose a source is only once it has fetched its index.
		as_root apt-get update >&2
		mirror=$(listed_mirror)
	fi
	[[ -n $mirror ]] || die "none of apt's sources is a Debian mirror"
	echo "$mirror"
}

listed_mirror() {
	# shellcheck disable=SC2016 # apt expands the field.
	apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p
}

# bootstrap_debian DIR PACKAGE_LIST [MMDEBSTRAP_OPTION...]
bootstrap_debian() {
	local dir=$1 packages mirror
	packages=$(words_in "$2" | paste -sd,)
	mirror=$(debian_mirror)
	shift 2

	as_root rm -rf --one-file-system "$dir"
	# In a mount namespace of its own, an interrupted run leaves nothing mounted.
	as_root unshare --mount mmdebstrap --mode=root --variant=apt --include="$packages" \
		--dpkgopt=force-unsafe-io \
		--dpkgopt='path-exclude=/usr/share/doc/*' \
		--dpkgopt='path-exclude=/usr/share/locale/*' \
		"$@" "$DEBIAN_SUITE" "$dir" \
		"deb [signed-by=$DEBIAN_KEYRING] $mirror $DEBIAN_SUITE main"
}

# download_backport DIR PACKAGE...
# Fetch .debs into DIR, leaving the host's sources and package lists as they are.
download_backport() {
	local dir=$1 mirror
	local apt=(
		apt-get
		-o Dir::Etc::SourceList="$dir/sources.list" -o Dir::Etc::SourceParts=-
		-o Dir::State::Lists="$dir/lists" -o Dir::Cache="$dir"
		-o APT::Sandbox::User="$(id -un)"
	)
	mirror=$(debian_mirror)

	mkdir -p "$dir/lists/partial"
	echo "deb [signed-by=$DEBIAN_KEYRING] $mirror $DEBIAN_SUITE-backports main" >"$dir/sources.list"
	"${apt[@]}" update
	(cd "$dir" && "${apt[@]}" download "${@:2}")
}

# shellcheck shell=bash
# Cargo: the host's if it is recent enough, otherwise the build root's.

OLDEST_CARGO=1.85

host_cargo_will_do() {
	local version

	version=$(cargo --version 2>/dev/null | cut -d' ' -f2) &&
		printf '%s\n' "$OLDEST_CARGO" "$version" | sort --version-sort --check=quiet
}

need_cargo() {
	if host_cargo_will_do; then
		command -v cc >/dev/null || need_host_packages gcc libc6-dev
	else
		need_host_packages ca-certificates
		need_build_root
	fi
}

# Run cargo at the top of the checkout, with its output in target/.
run_cargo() {
	local certificates=/etc/ssl/certs/ca-certificates.crt

	if host_cargo_will_do; then
		env --chdir="$CHECKOUT" CARGO_TARGET_DIR=target cargo "$@"
	else
		# Reach the network as the host does.
		in_build_root --bind /etc/resolv.conf /etc/resolv.conf --bind /etc/hosts /etc/hosts \
			--bind "${SSL_CERT_FILE:-$certificates}" "$certificates" \
			env ${https_proxy:+"https_proxy=$https_proxy"} CARGO_HOME=/cache/cargo-home cargo "$@"
	fi
}

# Print run_cargo's name for a path in the cache.
path_for_cargo() {
	if host_cargo_will_do; then
		echo "$1"
	else
		path_in_build_root "$1"
	fi
}

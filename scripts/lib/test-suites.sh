# shellcheck shell=bash
# File system test suites that are Rust crates. They reach the guest with each boot's
# payload, so a new version costs no new image.

TEST_SUITES=(fsx@0.3.2 pjdfstest@0.2.2)

test_suites_dir() {
	echo "${TEST_SUITES[*]}" | entry_dir test-suites
}

need_test_suites() {
	local dir
	dir=$(test_suites_dir)

	is_made "$dir" && return
	need_cargo
	make_entry "$dir" "${TEST_SUITES[*]}" make_test_suites
}

make_test_suites() {
	local dir=$1 root
	root=$(path_for_cargo "$dir")

	# pjdfstest links with libacl. Every Debian has the library, if not this name for it.
	ln -sf /usr/lib/x86_64-linux-gnu/libacl.so.1 "$dir/libacl.so"
	run_cargo install --locked --force --root "$root" --target-dir "$root/build" \
		--config "build.rustflags=['-L', '$root']" --config profile.release.strip=true \
		"${TEST_SUITES[@]}"
	rm -rf "$dir/build"
}

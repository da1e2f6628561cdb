# shellcheck shell=bash
# Real files to fill a volume with: over 400 MiB of the Linux source, from one-line
# makefiles to register lists of many megabytes. The archive is not compressed, because
# an emulated CPU would spend most of its time on that.

SAMPLE_DIRECTORIES=(fs include kernel lib mm net drivers/net drivers/gpu/drm/amd/include/asic_reg/nbio)

sample_dir() {
	{
		linux_source_identity
		echo "${SAMPLE_DIRECTORIES[*]}, with checksums"
	} | entry_dir sample
}

need_sample() {
	need_linux_source
	make_entry "$(sample_dir)" "a sample of the Linux source" make_sample
}

make_sample() {
	tar --create --file "$1/linux.tar" --sort=name --owner=0 --group=0 --numeric-owner \
		--directory "$(linux_source_dir)" "${SAMPLE_DIRECTORIES[@]}"
	(cd "$(linux_source_dir)" && find "${SAMPLE_DIRECTORIES[@]}" -type f -print0 |
		sort --zero-terminated | xargs --null md5sum) >"$1/checksums"
}

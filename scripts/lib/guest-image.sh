# shellcheck shell=bash
# The guest's root image. It holds nothing of TPFS and no boot changes it.

GUEST_PACKAGES=$CHECKOUT/scripts/packages/guest
GUEST_CUSTOMIZER=$CHECKOUT/scripts/guest/customize-root

guest_image_dir() {
	{
		echo "$DEBIAN_SUITE"
		words_in "$GUEST_PACKAGES" | LC_ALL=C sort
		grep -Ev '^\s*(# |$)' "$GUEST_CUSTOMIZER"
	} | entry_dir guest-image
}

need_guest_image() {
	local dir
	dir=$(guest_image_dir)

	is_made "$dir" && return
	need_host_packages mmdebstrap debian-archive-keyring e2fsprogs
	make_entry "$dir" "the guest image" make_guest_image
}

make_guest_image() {
	bootstrap_debian "$1/tree" "$GUEST_PACKAGES"
	make_root_image "$1/tree" "$1/root.img"
}

# make_root_image TREE IMAGE
# Turn a Debian root into a guest's, and that into an image.
make_root_image() {
	local tree=$1 image=$2

	as_root chroot "$tree" /bin/sh <"$GUEST_CUSTOMIZER"
	# The image is sparse; the room is for tests that keep files beside the volume.
	rm -f "$image"
	truncate --size 16G "$image"
	as_root mke2fs -t ext4 -O ^has_journal -d "$tree" "$image"
	as_root rm -rf --one-file-system "$tree"
}

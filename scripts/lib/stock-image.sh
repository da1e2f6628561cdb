# shellcheck shell=bash
# The root image of a guest that runs Debian's backported kernel, with its headers and its source.

STOCK_PACKAGES=$CHECKOUT/scripts/packages/stock

stock_image_dir() {
	{
		echo "$DEBIAN_SUITE $LINUX_SERIES"
		words_in "$STOCK_PACKAGES" | LC_ALL=C sort
		grep -Ev '^\s*(# |$)' "$GUEST_CUSTOMIZER"
	} | entry_dir stock-image
}

need_stock_image() {
	local dir
	dir=$(stock_image_dir)

	is_made "$dir" && return
	need_host_packages mmdebstrap debian-archive-keyring e2fsprogs
	make_entry "$dir" "the image with Debian's kernel" make_stock_image
}

make_stock_image() {
	local dir=$1 tree=$1/tree version release

	bootstrap_debian "$tree" "$STOCK_PACKAGES"
	download_backport "$dir/debs" "linux-source-$LINUX_SERIES"
	version=$(dpkg-deb --field "$dir"/debs/linux-source-*.deb Version)
	release=${version%%-*}+deb$(cut -d. -f1 "$tree/etc/debian_version")
	download_backport "$dir/debs" linux-base linux-{base,binary,modules,image,headers}-"$release"-amd64 \
		"linux-headers-$release-common" "linux-kbuild-$release"

	as_root mv "$dir/debs" "$tree/debs"
	as_root chroot "$tree" /bin/sh -e <<-'END'
		echo MODULES=list >/etc/initramfs-tools/conf.d/modules
		printf '%s\n' virtio_pci virtio_blk virtio_console ext4 9p 9pnet_virtio nd_e820 nd_pmem \
			>>/etc/initramfs-tools/modules
		apt-get install --yes /debs/*.deb
		rm -r /debs
	END
	as_root install --mode=644 "$tree"/boot/vmlinuz-* "$dir/bzImage"
	as_root install --mode=644 "$tree"/boot/initrd.img-* "$dir/initrd"
	make_root_image "$tree" "$dir/root.img"
}

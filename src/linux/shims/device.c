// SPDX-License-Identifier: GPL-2.0
/* Disks and PM. */

#include <linux/badblocks.h>
#include <linux/bio.h>
#include <linux/blkdev.h>
#include <linux/dax.h>
#include <linux/fs.h>
#include <linux/ioprio.h>
#include <linux/mempool.h>
#include <linux/memremap.h>
#include <linux/version.h>

#if LINUX_VERSION_CODE < KERNEL_VERSION(7, 3, 0)
#define fs_bdev_file_open_by_path(path, mode, holder, sb) \
	bdev_file_open_by_path(path, mode, holder, &fs_holder_ops)
#define fs_bdev_file_open_by_dev(dev, mode, holder, sb) \
	bdev_file_open_by_dev(dev, mode, holder, &fs_holder_ops)
#define fs_bdev_file_release(file, sb) bdev_fput(file)
#endif

struct file *shim_bdev_open_by_path(const char *path, struct super_block *sb)
{
	return fs_bdev_file_open_by_path(path, sb_open_mode(sb->s_flags), sb, sb);
}

struct file *shim_bdev_open_by_dev(dev_t dev, struct super_block *sb)
{
	return fs_bdev_file_open_by_dev(dev, sb_open_mode(sb->s_flags), sb, sb);
}

void shim_bdev_release(struct file *file, struct super_block *sb)
{
	fs_bdev_file_release(file, sb);
}

u64 shim_bdev_nr_bytes(struct block_device *bdev)
{
	return bdev_nr_bytes(bdev);
}

bool shim_bdev_read_only(struct block_device *bdev)
{
	return bdev_read_only(bdev);
}

bool shim_bdev_fua(struct block_device *bdev)
{
	return bdev_fua(bdev);
}

unsigned int shim_bdev_logical_block_size(struct block_device *bdev)
{
	return bdev_logical_block_size(bdev);
}

unsigned int shim_bdev_max_discard_sectors(struct block_device *bdev)
{
	return bdev_max_discard_sectors(bdev);
}

bool shim_bdev_stable_writes(struct block_device *bdev)
{
	return bdev_stable_writes(bdev);
}

bool shim_bdev_is_zoned(struct block_device *bdev)
{
	return bdev_is_zoned(bdev);
}

/* Null for a device that keeps no list of bad blocks. */
const int *shim_bdev_bad_block_count(struct block_device *bdev)
{
	return bdev->bd_disk->bb ? &bdev->bd_disk->bb->count : NULL;
}

int shim_bioset_init(struct bio_set *set, unsigned int reserved, unsigned int front_pad)
{
	return bioset_init(set, reserved, front_pad, BIOSET_NEED_BVECS | BIOSET_PERCPU_CACHE);
}

int shim_mempool_init(struct mempool *pool, unsigned int reserved, size_t size)
{
	return mempool_init_kmalloc_pool(pool, reserved, size);
}

void *shim_mempool_alloc(struct mempool *pool)
{
	return mempool_alloc(pool, GFP_NOFS);
}

struct bio *shim_bio_alloc(struct bio_set *set, struct block_device *bdev, unsigned short vectors,
			   blk_opf_t flags, bool background)
{
	struct bio *bio = bio_alloc_bioset(bdev, vectors, flags, GFP_NOFS, set);

	if (background)
		bio->bi_ioprio = IOPRIO_PRIO_VALUE(IOPRIO_CLASS_BE, IOPRIO_NR_LEVELS - 1);
	return bio;
}

void shim_put_dev_pagemap(struct dev_pagemap *pagemap)
{
	put_dev_pagemap(pagemap);
}

void shim_store_word_flushcache(u64 *to, u64 word)
{
	memcpy_flushcache(to, &word, sizeof(word));
}

/*
 * Copies PM to PM in one pass. The kernel's copies either survive bad media, as the loads here
 * do, or bypass the cache, as the stores do. Returns false if it met bad media.
 */
bool shim_copy_words_mc_flushcache(u64 *to, const u64 *from, size_t count)
{
	for (; count; count--)
		asm goto("1:	movq (%0), %%rax\n"
			 "	movnti %%rax, (%1)\n"
			 _ASM_EXTABLE_TYPE(1b, %l[bad_media], EX_TYPE_DEFAULT_MCE_SAFE)
			 : : "r" (from++), "r" (to++) : "rax", "memory" : bad_media);
	return true;
bad_media:
	return false;
}

/* Loads a byte of each cache line. Returns false if it met bad media. */
bool shim_touch_lines_mc(const u8 *from, size_t len)
{
	for (size_t done = 0; done < len; done += L1_CACHE_BYTES)
		asm goto("1:	movb (%0), %%al\n"
			 _ASM_EXTABLE_TYPE(1b, %l[bad_media], EX_TYPE_DEFAULT_MCE_SAFE)
			 : : "r" (from + done) : "rax", "memory" : bad_media);
	return true;
bad_media:
	return false;
}

void shim_pmem_wmb(void)
{
	pmem_wmb();
}

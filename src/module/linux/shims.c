// SPDX-License-Identifier: GPL-2.0
/*
 * Callable forms of the kernel's inline functions and macros. bindgen reads this file for
 * their declarations, as it does the kernel's own rust/helpers.
 */

#include <linux/backing-dev.h>
#include <linux/badblocks.h>
#include <linux/bio.h>
#include <linux/blkdev.h>
#include <linux/dax.h>
#include <linux/fileattr.h>
#include <linux/fs.h>
#include <linux/fs_context.h>
#include <linux/ioprio.h>
#include <linux/kobject.h>
#include <linux/memremap.h>
#include <linux/mm.h>
#include <linux/pagemap.h>
#include <linux/percpu-rwsem.h>
#include <linux/posix_acl.h>
#include <linux/sched/mm.h>
#include <linux/security.h>
#include <linux/uio.h>
#include <linux/version.h>
#include <linux/vmalloc.h>
#include <linux/vmstat.h>
#include <linux/wait_bit.h>

/* Memory. */

unsigned int tpfs_memalloc_nofs_save(void)
{
	return memalloc_nofs_save();
}

void tpfs_memalloc_nofs_restore(unsigned int flags)
{
	memalloc_nofs_restore(flags);
}

void tpfs_memalloc_retry_wait(void)
{
	memalloc_retry_wait(GFP_NOFS);
}

unsigned long tpfs_free_pages_percent(void)
{
	return global_zone_page_state(NR_FREE_PAGES) * 100 / totalram_pages();
}

struct page *tpfs_page_of(const void *address)
{
	return is_vmalloc_addr(address) ? vmalloc_to_page(address) : virt_to_page(address);
}

bool tpfs_is_vmalloc_addr(const void *address)
{
	return is_vmalloc_addr(address);
}

struct kmem_cache *tpfs_inode_cache_create(unsigned int size, unsigned int align,
					   void (*construct)(void *))
{
	return kmem_cache_create("tpfs_inode", size, align,
				 SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT, construct);
}

void *tpfs_alloc_inode_sb(struct super_block *sb, struct kmem_cache *cache)
{
	return alloc_inode_sb(sb, cache, GFP_NOFS);
}

/* Tasks and locks. */

#define LOCK_CLASSES 16

unsigned int tpfs_cpu(void)
{
	return raw_smp_processor_id();
}

unsigned int tpfs_nr_cpu_ids(void)
{
	return nr_cpu_ids;
}

unsigned int tpfs_num_online_cpus(void)
{
	return num_online_cpus();
}

struct task_struct *tpfs_current(void)
{
	return current;
}

bool tpfs_fatal_signal_pending(void)
{
	return fatal_signal_pending(current);
}

bool tpfs_signal_pending(void)
{
	return signal_pending(current);
}

void tpfs_cond_resched(void)
{
	cond_resched();
}

void tpfs_wait_while(u32 *word, u32 value)
{
	wait_var_event(word, READ_ONCE(*word) != value);
}

/* May return early. Unless it is killable, it adds nothing to the load average. */
void tpfs_wait_while_timeout(u32 *word, u32 value, u64 nanoseconds, bool killable)
{
	struct wait_queue_head *queue = __var_waitqueue(word);
	ktime_t timeout = ns_to_ktime(nanoseconds);
	struct wait_bit_queue_entry entry;

	init_wait_var_entry(&entry, word, 0);
	prepare_to_wait(queue, &entry.wq_entry, killable ? TASK_KILLABLE : TASK_IDLE);
	if (READ_ONCE(*word) == value)
		schedule_hrtimeout_range(&timeout, nanoseconds / 16, HRTIMER_MODE_REL);
	finish_wait(queue, &entry.wq_entry);
}

void tpfs_wake(u32 *word)
{
	smp_mb();
	wake_up_var(word);
}

void tpfs_mutex_init(struct mutex *mutex, const char *name, unsigned int class)
{
	static struct lock_class_key keys[LOCK_CLASSES];

	__mutex_init(mutex, name, &keys[class % LOCK_CLASSES]);
}

void tpfs_mutex_lock(struct mutex *mutex, unsigned int depth)
{
#ifdef CONFIG_DEBUG_MUTEXES
	/* The one field that knows the mutex's address, and Rust may have moved it. */
	WRITE_ONCE(mutex->magic, mutex);
#endif
	mutex_lock_nested(mutex, depth);
}

int tpfs_percpu_init_rwsem(struct percpu_rw_semaphore *semaphore)
{
	return percpu_init_rwsem(semaphore);
}

bool tpfs_percpu_down_read_trylock(struct percpu_rw_semaphore *semaphore)
{
	return percpu_down_read_trylock(semaphore);
}

void tpfs_percpu_up_read(struct percpu_rw_semaphore *semaphore)
{
	percpu_up_read(semaphore);
}

/* Devices. */

#if LINUX_VERSION_CODE < KERNEL_VERSION(7, 3, 0)
#define fs_bdev_file_open_by_path(path, mode, holder, sb) \
	bdev_file_open_by_path(path, mode, holder, &fs_holder_ops)
#define fs_bdev_file_open_by_dev(dev, mode, holder, sb) \
	bdev_file_open_by_dev(dev, mode, holder, &fs_holder_ops)
#define fs_bdev_file_release(file, sb) bdev_fput(file)
#endif

struct file *tpfs_bdev_open_by_path(const char *path, struct super_block *sb)
{
	return fs_bdev_file_open_by_path(path, sb_open_mode(sb->s_flags), sb, sb);
}

struct file *tpfs_bdev_open_by_dev(dev_t dev, struct super_block *sb)
{
	return fs_bdev_file_open_by_dev(dev, sb_open_mode(sb->s_flags), sb, sb);
}

void tpfs_bdev_release(struct file *file, struct super_block *sb)
{
	fs_bdev_file_release(file, sb);
}

u64 tpfs_bdev_nr_bytes(struct block_device *bdev)
{
	return bdev_nr_bytes(bdev);
}

bool tpfs_bdev_read_only(struct block_device *bdev)
{
	return bdev_read_only(bdev);
}

unsigned int tpfs_bdev_logical_block_size(struct block_device *bdev)
{
	return bdev_logical_block_size(bdev);
}

unsigned int tpfs_bdev_max_discard_sectors(struct block_device *bdev)
{
	return bdev_max_discard_sectors(bdev);
}

const int *tpfs_bdev_bad_block_count(struct block_device *bdev)
{
	static const int none;

	return bdev->bd_disk->bb ? &bdev->bd_disk->bb->count : &none;
}

struct bio *tpfs_bio_alloc(struct block_device *bdev, unsigned short vectors, blk_opf_t flags,
			   bool background)
{
	struct bio *bio = bio_alloc(bdev, vectors, flags, GFP_NOFS);

	if (background)
		bio->bi_ioprio = IOPRIO_PRIO_VALUE(IOPRIO_CLASS_BE, IOPRIO_NR_LEVELS - 1);
	return bio;
}

void tpfs_put_dev_pagemap(struct dev_pagemap *pagemap)
{
	put_dev_pagemap(pagemap);
}

void tpfs_store_word_flushcache(u64 *to, u64 word)
{
	memcpy_flushcache(to, &word, sizeof(word));
}

/*
 * Copies PM to PM in one pass. The kernel's copies either survive bad media, as the loads here
 * do, or bypass the cache, as the stores do. Returns false if it met bad media.
 */
bool tpfs_copy_words_mc_flushcache(u64 *to, const u64 *from, size_t count)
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

void tpfs_pmem_wmb(void)
{
	pmem_wmb();
}

/* Callers' buffers. These stop at a page that is not present, rather than fault. */

size_t tpfs_copy_from_iter_nofault(void *to, size_t len, struct iov_iter *iter, bool to_pm)
{
	pagefault_disable();
	len = to_pm ? _copy_from_iter_flushcache(to, len, iter) : _copy_from_iter(to, len, iter);
	pagefault_enable();
	return len;
}

size_t tpfs_copy_to_iter_nofault(const void *from, size_t len, struct iov_iter *iter,
				 bool from_pm)
{
	pagefault_disable();
	len = from_pm ? _copy_mc_to_iter(from, len, iter) : _copy_to_iter(from, len, iter);
	pagefault_enable();
	return len;
}

size_t tpfs_iov_iter_zero_nofault(size_t len, struct iov_iter *iter)
{
	pagefault_disable();
	len = iov_iter_zero(len, iter);
	pagefault_enable();
	return len;
}

size_t tpfs_iov_iter_count(const struct iov_iter *iter)
{
	return iov_iter_count(iter);
}

/* Folios and mappings. */

void *tpfs_folio_address(struct folio *folio)
{
	return folio_address(folio);
}

pgoff_t tpfs_folio_index(struct folio *folio)
{
	return folio->index;
}

unsigned long tpfs_folio_nr_pages(struct folio *folio)
{
	return folio_nr_pages(folio);
}

struct address_space *tpfs_folio_mapping(struct folio *folio)
{
	return folio->mapping;
}

bool tpfs_folio_test_uptodate(struct folio *folio)
{
	return folio_test_uptodate(folio);
}

bool tpfs_folio_test_readahead(struct folio *folio)
{
	return folio_test_readahead(folio);
}

void tpfs_folio_mark_uptodate(struct folio *folio)
{
	folio_mark_uptodate(folio);
}

void tpfs_folio_lock(struct folio *folio)
{
	folio_lock(folio);
}

void tpfs_folio_put(struct folio *folio)
{
	folio_put(folio);
}

void tpfs_folio_start_writeback(struct folio *folio)
{
	folio_start_writeback(folio);
}

struct folio *tpfs_folio_alloc(void)
{
	return folio_alloc(GFP_USER | __GFP_ACCOUNT, 0);
}

struct folio *tpfs_filemap_get_folio(struct address_space *mapping, pgoff_t index)
{
	return __filemap_get_folio(mapping, index, FGP_ACCESSED, 0);
}

struct folio *tpfs_filemap_grab_folio(struct address_space *mapping, pgoff_t index, size_t len)
{
	return __filemap_get_folio(mapping, index, FGP_LOCK | FGP_CREAT | fgf_set_order(len),
				   mapping_gfp_mask(mapping));
}

struct folio *tpfs_filemap_first_folio(struct address_space *mapping, pgoff_t first, pgoff_t last)
{
	struct folio_batch batch;

	/* A batch with one free place gets one folio. */
	folio_batch_init(&batch);
	batch.nr = ARRAY_SIZE(batch.folios) - 1;
	filemap_get_folios(mapping, &first, last, &batch);
	return folio_batch_space(&batch) ? NULL : batch.folios[batch.nr - 1];
}

/* With a folio, it is the marked one that a reader has reached. */
void tpfs_page_cache_readahead(struct address_space *mapping, struct file_ra_state *state,
			       struct file *file, struct folio *folio, pgoff_t index,
			       unsigned long count)
{
	DEFINE_READAHEAD(control, file, state, mapping, index);

	if (folio)
		page_cache_async_ra(&control, folio, count);
	else
		page_cache_sync_ra(&control, count);
}

void tpfs_page_cache_prefetch(struct address_space *mapping, pgoff_t index, unsigned long count)
{
	struct file_ra_state state = {};
	DEFINE_READAHEAD(control, NULL, &state, mapping, index);

	filemap_invalidate_lock_shared(mapping);
	page_cache_ra_unbounded(&control, count, 0);
	filemap_invalidate_unlock_shared(mapping);
}

struct folio *tpfs_readahead_folio(struct readahead_control *control)
{
	return readahead_folio(control);
}

void tpfs_mapping_init_cache(struct address_space *mapping)
{
	mapping_set_gfp_mask(mapping, mapping_gfp_mask(mapping) & ~__GFP_FS);
	mapping_set_large_folios(mapping);
}

void tpfs_mapping_set_error(struct address_space *mapping, int error)
{
	mapping_set_error(mapping, error);
}

bool tpfs_mapping_in_use(struct address_space *mapping)
{
	return mapping_mapped(mapping) || !mapping_empty(mapping);
}

void tpfs_vma_desc_want_huge(struct vm_area_desc *desc)
{
	vma_desc_set_flags(desc, VMA_HUGEPAGE_BIT);
}

bool tpfs_vma_is_shared(struct vm_area_struct *vma)
{
	return vma->vm_flags & VM_SHARED;
}

bool tpfs_vma_fits_pmd(struct vm_area_struct *vma, unsigned long address)
{
	return thp_vma_suitable_order(vma, address, PMD_ORDER);
}

/* Inodes. */

void tpfs_inode_fake_hash(struct inode *inode)
{
	inode_fake_hash(inode);
}

bool tpfs_inode_is_new(struct inode *inode)
{
	return inode_state_read_once(inode) & I_NEW;
}

void tpfs_inode_spin_lock(struct inode *inode)
{
	spin_lock(&inode->i_lock);
}

void tpfs_inode_spin_unlock(struct inode *inode)
{
	spin_unlock(&inode->i_lock);
}

void tpfs_cache_no_acl(struct inode *inode)
{
	cache_no_acl(inode);
}

bool tpfs_fileattr_has_fsx(const struct file_kattr *attr)
{
	return fileattr_has_fsx(attr);
}

struct posix_acl *tpfs_posix_acl_dup(struct posix_acl *acl)
{
	return posix_acl_dup(acl);
}

void tpfs_posix_acl_release(struct posix_acl *acl)
{
	posix_acl_release(acl);
}

int tpfs_security_inode_init_security(struct inode *inode, struct inode *dir,
				      const struct qstr *name, initxattrs take, void *data)
{
	return security_inode_init_security(inode, dir, name, take, data);
}

/* The owner, group and mode that setattr_copy() would give. */
void tpfs_setattr_preview(struct mnt_idmap *idmap, struct inode *inode, const struct iattr *attr,
			  u32 *uid, u32 *gid, umode_t *mode)
{
	struct user_namespace *owner = i_user_ns(inode);
	kuid_t new_uid = inode->i_uid;
	kgid_t new_gid = inode->i_gid;

	if (attr->ia_valid & ATTR_UID)
		new_uid = from_vfsuid(idmap, owner, attr->ia_vfsuid);
	if (attr->ia_valid & ATTR_GID)
		new_gid = from_vfsgid(idmap, owner, attr->ia_vfsgid);
	*uid = from_kuid(owner, new_uid);
	*gid = from_kgid(owner, new_gid);
	*mode = attr->ia_mode;
	if (!in_group_or_capable(idmap, inode, make_vfsgid(idmap, owner, new_gid)))
		*mode &= ~S_ISGID;
}

u32 tpfs_new_encode_dev(dev_t dev)
{
	return new_encode_dev(dev);
}

dev_t tpfs_new_decode_dev(u32 dev)
{
	return new_decode_dev(dev);
}

/* Files, directories and mounts. */

ssize_t tpfs_generic_write_sync(struct kiocb *iocb, ssize_t count)
{
	return generic_write_sync(iocb, count);
}

void tpfs_file_accessed(struct file *file)
{
	file_accessed(file);
}

struct mnt_idmap *tpfs_file_mnt_idmap(struct file *file)
{
	return file_mnt_idmap(file);
}

struct dentry *tpfs_file_dentry(struct file *file)
{
	return file->f_path.dentry;
}

struct file_ra_state *tpfs_file_ra(struct file *file)
{
	return &file->f_ra;
}

void tpfs_file_set_random(struct file *file, bool random)
{
	spin_lock(&file->f_lock);
	file->f_mode = random ? file->f_mode | FMODE_RANDOM : file->f_mode & ~FMODE_RANDOM;
	spin_unlock(&file->f_lock);
}

const struct qstr *tpfs_dentry_name(struct dentry *dentry, unsigned int *len)
{
	*len = dentry->d_name.len;
	return &dentry->d_name;
}

bool tpfs_dir_emit(struct dir_context *context, const char *name, int len, u64 ino,
		   unsigned int type)
{
	return dir_emit(context, name, len, ino, type);
}

bool tpfs_dir_emit_dots(struct file *file, struct dir_context *context)
{
	return dir_emit_dots(file, context);
}

void tpfs_sb_start_write(struct super_block *sb, int level)
{
	__sb_start_write(sb, level);
}

void tpfs_sb_end_write(struct super_block *sb, int level)
{
	__sb_end_write(sb, level);
}

void tpfs_super_set_identity(struct super_block *sb, const u8 *uuid)
{
	super_set_uuid(sb, uuid, UUID_SIZE);
	super_set_sysfs_name_id(sb);
}

void tpfs_fs_context_error(struct fs_context *context, const char *message)
{
	errorfc(context, "%s", message);
}

void tpfs_kobj_attribute_init(struct kobj_attribute *attribute,
			      ssize_t (*show)(struct kobject *, struct kobj_attribute *, char *),
			      ssize_t (*store)(struct kobject *, struct kobj_attribute *,
					       const char *, size_t))
{
	attribute->show = show;
	attribute->store = store;
	sysfs_attr_init(&attribute->attr);
}

// SPDX-License-Identifier: GPL-2.0
/* Folios and mappings. */

#include <linux/backing-dev.h>
#include <linux/dax.h>
#include <linux/mm.h>
#include <linux/pagemap.h>
#include <linux/random.h>
#include <linux/writeback.h>

void *shim_folio_address(struct folio *folio)
{
	return folio_address(folio);
}

pgoff_t shim_folio_index(struct folio *folio)
{
	return folio->index;
}

unsigned long shim_folio_nr_pages(struct folio *folio)
{
	return folio_nr_pages(folio);
}

struct address_space *shim_folio_mapping(struct folio *folio)
{
	return folio->mapping;
}

bool shim_folio_test_uptodate(struct folio *folio)
{
	return folio_test_uptodate(folio);
}

bool shim_folio_test_readahead(struct folio *folio)
{
	return folio_test_readahead(folio);
}

void shim_folio_mark_uptodate(struct folio *folio)
{
	folio_mark_uptodate(folio);
}

void shim_folio_lock(struct folio *folio)
{
	folio_lock(folio);
}

void shim_folio_put(struct folio *folio)
{
	folio_put(folio);
}

void shim_folio_start_writeback(struct folio *folio)
{
	folio_start_writeback(folio);
}

struct folio *shim_folio_alloc(void)
{
	return folio_alloc(GFP_USER | __GFP_ACCOUNT, 0);
}

bool shim_folio_test_locked(struct folio *folio)
{
	return folio_test_locked(folio);
}

bool shim_folio_must_stay_stable(struct folio *folio, struct address_space *mapping)
{
	return folio_test_writeback(folio) && mapping_stable_writes(mapping);
}

/* In the order in which a folio passes from one state to the next. */
bool shim_folio_is_unclean(struct folio *folio)
{
	bool is_unclean;

	if (folio_maybe_dma_pinned(folio))
		return true;
	/* Writeback holds the lock from cleaning the folio until it has marked it. */
	folio_lock(folio);
	is_unclean = folio_test_dirty(folio) || folio_test_writeback(folio);
	folio_unlock(folio);
	return is_unclean;
}

int shim_folio_wait_locked(struct folio *folio, bool killable)
{
	if (killable)
		return folio_wait_locked_killable(folio);
	folio_wait_locked(folio);
	return 0;
}

struct folio *shim_page_folio(struct page *page)
{
	return page_folio(page);
}

void shim_folio_get(struct folio *folio)
{
	folio_get(folio);
}

struct folio *shim_filemap_get_folio(struct address_space *mapping, pgoff_t index)
{
	struct folio *folio = filemap_get_folio(mapping, index);

	return IS_ERR(folio) ? NULL : folio;
}

struct folio *shim_filemap_grab_folio(struct address_space *mapping, pgoff_t index, size_t len)
{
	return __filemap_get_folio(mapping, index, FGP_LOCK | FGP_CREAT | fgf_set_order(len),
				   mapping_gfp_mask(mapping));
}

struct folio *shim_filemap_first_folio(struct address_space *mapping, pgoff_t first, pgoff_t last)
{
	struct folio_batch batch;

	/* A batch with one free place gets one folio. */
	folio_batch_init(&batch);
	batch.nr = ARRAY_SIZE(batch.folios) - 1;
	filemap_get_folios(mapping, &first, last, &batch);
	return folio_batch_space(&batch) ? NULL : batch.folios[batch.nr - 1];
}

/* With a folio, it is the marked one that a reader has reached. */
void shim_page_cache_readahead(struct address_space *mapping, struct file_ra_state *state,
			       struct file *file, struct folio *folio, pgoff_t index,
			       unsigned long count)
{
	DEFINE_READAHEAD(control, file, state, mapping, index);

	if (folio)
		page_cache_async_ra(&control, folio, count);
	else
		page_cache_sync_ra(&control, count);
}

struct folio *shim_readahead_folio(struct readahead_control *control)
{
	return readahead_folio(control);
}

void shim_mapping_init_cache(struct address_space *mapping)
{
	mapping_set_gfp_mask(mapping, mapping_gfp_mask(mapping) & ~__GFP_FS);
	mapping_set_large_folios(mapping);
}

/* Orders the caller's stores before the look. */
bool shim_mapping_has_no_folio(struct address_space *mapping)
{
	smp_mb();
	return !READ_ONCE(mapping->nrpages);
}

void shim_mapping_set_stable_writes(struct address_space *mapping)
{
	if (!mapping_stable_writes(mapping))
		mapping_set_stable_writes(mapping);
}

void shim_mapping_set_release_always(struct address_space *mapping)
{
	mapping_set_release_always(mapping);
}

void shim_mapping_set_error(struct address_space *mapping, int error)
{
	mapping_set_error(mapping, error);
}

bool shim_mapping_in_use(struct address_space *mapping)
{
	return mapping_mapped(mapping) || !mapping_empty(mapping);
}

void shim_vma_desc_want_huge(struct vm_area_desc *desc)
{
	vma_desc_set_flags(desc, VMA_HUGEPAGE_BIT);
}

/* VMA_SHARED_BIT is clear if the file is not open for writing. */
bool shim_vma_desc_is_shared(struct vm_area_desc *desc)
{
	return vma_flags_test(&desc->vma_flags, VMA_MAYSHARE_BIT);
}

/* The new area counts already. */
bool shim_vma_desc_meets_writers(struct vm_area_desc *desc)
{
	int own = is_shared_maywrite(&desc->vma_flags);

	return atomic_read(&desc->file->f_mapping->i_mmap_writable) > own;
}

bool shim_vma_desc_is_sync(struct vm_area_desc *desc)
{
	return vma_flags_test(&desc->vma_flags, VMA_SYNC_BIT);
}

bool shim_vma_is_sync(struct vm_area_struct *vma)
{
	return vma->vm_flags & VM_SYNC;
}

bool shim_fault_may_unlock(struct vm_fault *fault)
{
	return fault_flag_allow_retry_first(fault->flags) &&
	       !(fault->flags & (FAULT_FLAG_RETRY_NOWAIT | FAULT_FLAG_MKWRITE));
}

/* Returns a reference to the area's file, since the area may now go. */
struct file *shim_fault_unlock(struct vm_fault *fault)
{
	struct file *file = get_file(fault->vma->vm_file);

	release_fault_lock(fault);
	return file;
}

void shim_inode_init_twin(struct inode *twin, struct inode *inode)
{
	static struct lock_class_key key;

	/* It is taken under the inode's. */
	lockdep_set_class_and_name(&twin->i_data.invalidate_lock, &key, "twin.invalidate_lock");
	/*
	 * A futex is known by this number, and must be the same through either mapping. The kernel's
	 * own numbers count up from 1.
	 */
	atomic64_cmpxchg(&inode->i_sequence, 0, get_random_u64() | BIT_ULL(63));
	atomic64_set(&twin->i_sequence, atomic64_read(&inode->i_sequence));
	inode_fake_hash(twin);
}

/*
 * A file like @file but for its mapping and its operations, which keeps @file in its private_data.
 * Opening it with O_PATH breaks no lease, and tells no watcher or security module a second time.
 */
struct file *shim_file_open_twin(struct file *file, struct inode *twin,
				 const struct file_operations *operations)
{
	struct file *new = dentry_open(&file->f_path, O_PATH, file->f_cred);

	if (IS_ERR(new))
		return new;
	new->f_mode = (new->f_mode & ~FMODE_PATH) | (file->f_mode & (FMODE_READ | FMODE_WRITE));
	if (!(new->f_mode & FMODE_WRITE))
		i_readcount_inc(file_inode(new));
	new->f_flags = file->f_flags & ~FASYNC;
	new->f_op = operations;
	new->f_mapping = twin->i_mapping;
	new->private_data = get_file(file);
	return new;
}

void shim_wbc_init_bio(struct writeback_control *control, struct bio *bio)
{
	bio->bi_opf = REQ_OP_WRITE | wbc_to_write_flags(control);
	wbc_init_bio(control, bio);
}

void shim_wbc_account(struct writeback_control *control, struct folio *folio, size_t len)
{
	wbc_account_cgroup_owner(control, folio, len);
}

bool shim_vma_fits_pmd(struct vm_area_struct *vma, unsigned long address)
{
	return thp_vma_suitable_order(vma, address, PMD_ORDER);
}

/* Whether a page is pinned though no mapping is left, whose close would look again. */
bool shim_dax_has_stray_pins(struct inode *inode)
{
	struct address_space *mapping = inode->i_mapping;
	bool is_pinned;

	if (mapping_mapped(mapping) || mapping_empty(mapping))
		return false;
	filemap_invalidate_lock(mapping);
	is_pinned = dax_layout_busy_page(mapping);
	filemap_invalidate_unlock(mapping);
	return is_pinned;
}

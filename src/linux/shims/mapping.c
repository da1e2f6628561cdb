// SPDX-License-Identifier: GPL-2.0
/* Folios and mappings. */

#include <linux/backing-dev.h>
#include <linux/dax.h>
#include <linux/mm.h>
#include <linux/pagemap.h>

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

struct folio *shim_filemap_get_folio(struct address_space *mapping, pgoff_t index)
{
	return __filemap_get_folio(mapping, index, FGP_ACCESSED, 0);
}

/* read_cache_folio() cannot be killed while it waits for a read that another has started. */
struct folio *shim_read_folio_killable(struct address_space *mapping, pgoff_t index)
{
	struct folio *folio = filemap_get_folio(mapping, index);

	if (!IS_ERR(folio)) {
		int error = folio_wait_locked_killable(folio);

		if (!error && folio_test_uptodate(folio))
			return folio;
		folio_put(folio);
		if (error)
			return ERR_PTR(error);
	}
	return read_cache_folio(mapping, index, NULL, NULL);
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

void shim_page_cache_prefetch(struct address_space *mapping, pgoff_t index, unsigned long count)
{
	struct file_ra_state state = {};
	DEFINE_READAHEAD(control, NULL, &state, mapping, index);

	filemap_invalidate_lock_shared(mapping);
	page_cache_ra_unbounded(&control, count, 0);
	filemap_invalidate_unlock_shared(mapping);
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

bool shim_vma_is_shared(struct vm_area_struct *vma)
{
	return vma->vm_flags & VM_SHARED;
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

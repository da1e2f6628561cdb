// SPDX-License-Identifier: GPL-2.0
/* Memory. */

#include <linux/fs.h>
#include <linux/mm.h>
#include <linux/sched/mm.h>
#include <linux/sched/task_stack.h>
#include <linux/slab.h>
#include <linux/vmalloc.h>
#include <linux/vmstat.h>

void *shim_realloc(const void *old, size_t size, size_t align, bool zero)
{
	gfp_t flags = GFP_NOFS | __GFP_NOWARN | (zero ? __GFP_ZERO : 0);

	return kvrealloc_node_align(old, size, align, flags, NUMA_NO_NODE);
}

void shim_memalloc_retry_wait(void)
{
	memalloc_retry_wait(GFP_NOFS);
}

unsigned long shim_free_pages_percent(void)
{
	return global_zone_page_state(NR_FREE_PAGES) * 100 / totalram_pages();
}

struct page *shim_page_of(const void *address)
{
	return is_vmalloc_addr(address) ? vmalloc_to_page(address) : virt_to_page(address);
}

bool shim_is_vmalloc_addr(const void *address)
{
	return is_vmalloc_addr(address);
}

/* Whether a device can be given the page at this address. */
bool shim_is_heap_addr(const void *address)
{
	return !object_is_on_stack(address) &&
	       (is_vmalloc_addr(address) || virt_addr_valid(address));
}

struct kmem_cache *shim_inode_cache_create(const char *fs_name, unsigned int size,
					   unsigned int align, void (*construct)(void *))
{
	char name[32];

	snprintf(name, sizeof(name), "%s_inode", fs_name);
	return kmem_cache_create(name, size, align, SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT, construct);
}

void *shim_alloc_inode_sb(struct super_block *sb, struct kmem_cache *cache)
{
	return alloc_inode_sb(sb, cache, GFP_NOFS);
}

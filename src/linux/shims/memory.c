// SPDX-License-Identifier: GPL-2.0
/* Memory. */

#include <linux/fs.h>
#include <linux/memcontrol.h>
#include <linux/mm.h>
#include <linux/sched/mm.h>
#include <linux/sched/task_stack.h>
#include <linux/slab.h>
#include <linux/vmalloc.h>
#include <linux/vmstat.h>

/* Whether any task has ever been charged beyond the limit of its memory cgroup. */
static bool ever_overdrawn __read_mostly;

/* Whether the caller's memory cgroup, or one above it, has a limit or else is beyond that. */
static bool memcg_is_limited(bool beyond)
{
#ifdef CONFIG_MEMCG
	struct mem_cgroup *memcg;

	if (!memcg_kmem_online())
		return false;
	guard(rcu)();
	for (memcg = mem_cgroup_from_task(current); memcg; memcg = parent_mem_cgroup(memcg)) {
		unsigned long max = READ_ONCE(memcg->memory.max);

		if (max != PAGE_COUNTER_MAX && (!beyond || page_counter_read(&memcg->memory) > max))
			return true;
	}
#endif
	return false;
}

/*
 * Without __GFP_FS a cgroup cannot reclaim its inodes, and would kill a task though it had plenty
 * to give back. So a charge at the limit spares the tasks, and __GFP_HIGH then forces it through.
 */
void *shim_realloc(const void *old, size_t size, size_t align, bool zero)
{
	gfp_t flags = GFP_NOFS | __GFP_ACCOUNT | __GFP_NOWARN | (zero ? __GFP_ZERO : 0);
	void *new;

	if (!memcg_is_limited(false))
		return kvrealloc_node_align(old, size, align, flags, NUMA_NO_NODE);

	new = kvrealloc_node_align(old, size, align, flags | __GFP_NORETRY, NUMA_NO_NODE);
	if (new)
		return new;
	if (!READ_ONCE(ever_overdrawn))
		WRITE_ONCE(ever_overdrawn, true);
	flags |= __GFP_RETRY_MAYFAIL | __GFP_HIGH;
	return kvrealloc_node_align(old, size, align, flags, NUMA_NO_NODE);
}

/* An ordinary charge reclaims, or kills, until the cgroup is within its limit again. */
void shim_memcg_settle(void)
{
	if (READ_ONCE(ever_overdrawn) && memcg_is_limited(true))
		free_page(__get_free_page(GFP_KERNEL_ACCOUNT | __GFP_NOWARN));
}

void shim_memalloc_retry_wait(void)
{
	memalloc_retry_wait(GFP_NOFS);
}

unsigned long shim_free_pages_percent(void)
{
	return global_zone_page_state(NR_FREE_PAGES) * 100 / totalram_pages();
}

unsigned long shim_available_pages_percent(void)
{
	return si_mem_available() * 100 / totalram_pages();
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

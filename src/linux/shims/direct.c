// SPDX-License-Identifier: GPL-2.0
/* Direct I/O: callers' pages, and the ends of requests. */

#include <linux/blkdev.h>
#include <linux/completion.h>
#include <linux/fs.h>
#include <linux/mm.h>
#include <linux/task_io_accounting_ops.h>
#include <linux/uio.h>
#include <linux/workqueue.h>

/* How many pages the next bytes touch, or 0 if they are memory that a device may not reach. */
unsigned int shim_iov_iter_dma_pages(const struct iov_iter *iter, size_t len)
{
	struct iov_iter front = *iter;

	if (!user_backed_iter(iter) && !iov_iter_is_bvec(iter))
		return 0;
	iov_iter_truncate(&front, len);
	return iov_iter_npages(&front, INT_MAX);
}

bool shim_iov_iter_extract_will_pin(const struct iov_iter *iter)
{
	return iov_iter_extract_will_pin(iter);
}

/* Each vector lies within one folio, here and below. */
bool shim_bvec_is_dirty(const struct bio_vec *vector)
{
	return folio_test_dirty(page_folio(vector->bv_page));
}

/* It sleeps only to dirty a folio. */
void shim_bvec_unpin(const struct bio_vec *vector, bool dirty)
{
	unsigned long pages = DIV_ROUND_UP(vector->bv_offset + vector->bv_len, PAGE_SIZE);

	unpin_user_page_range_dirty_lock(vector->bv_page, pages, dirty);
}

/* The bits that must be clear in the place, the address and the length of each vector. */
unsigned int shim_bdev_alignment_mask(struct block_device *bdev)
{
	return (bdev_logical_block_size(bdev) - 1) | bdev_dma_alignment(bdev);
}

void shim_task_io_account_write(size_t bytes)
{
	task_io_account_write(bytes);
}

bool shim_in_interrupt(void)
{
	return in_interrupt();
}

/* Makes the queue that the VFS keeps for ending direct I/O, and destroys at unmount. */
int shim_sb_need_dio_queue(struct super_block *sb)
{
	struct workqueue_struct *queue;

	if (READ_ONCE(sb->s_dio_done_wq))
		return 0;
	queue = alloc_workqueue("dio/%s", WQ_MEM_RECLAIM | WQ_PERCPU, 0, sb->s_id);
	if (!queue)
		return -ENOMEM;
	if (cmpxchg(&sb->s_dio_done_wq, NULL, queue))
		destroy_workqueue(queue);
	return 0;
}

void shim_queue_dio_work(struct kiocb *iocb, struct work_struct *work, work_func_t run)
{
	INIT_WORK(work, run);
	queue_work(file_inode(iocb->ki_filp)->i_sb->s_dio_done_wq, work);
}

void shim_init_completion(struct completion *completion)
{
	init_completion(completion);
}

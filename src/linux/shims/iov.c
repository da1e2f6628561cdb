// SPDX-License-Identifier: GPL-2.0
/* Callers' buffers. These stop at a page that is not present, rather than fault. */

#include <linux/uaccess.h>
#include <linux/uio.h>

size_t shim_copy_from_iter_nofault(void *to, size_t len, struct iov_iter *iter, bool to_pm)
{
	pagefault_disable();
	len = to_pm ? _copy_from_iter_flushcache(to, len, iter) : _copy_from_iter(to, len, iter);
	pagefault_enable();
	return len;
}

size_t shim_copy_to_iter_nofault(const void *from, size_t len, struct iov_iter *iter,
				 bool from_pm)
{
	pagefault_disable();
	len = from_pm ? _copy_mc_to_iter(from, len, iter) : _copy_to_iter(from, len, iter);
	pagefault_enable();
	return len;
}

size_t shim_iov_iter_zero_nofault(size_t len, struct iov_iter *iter)
{
	pagefault_disable();
	len = iov_iter_zero(len, iter);
	pagefault_enable();
	return len;
}

size_t shim_iov_iter_count(const struct iov_iter *iter)
{
	return iov_iter_count(iter);
}

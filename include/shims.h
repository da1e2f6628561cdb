/* SPDX-License-Identifier: GPL-2.0 */
/* Callable forms of the kernel's inline functions and macros, each named tpfs_<original>. */

#ifndef TPFS_SHIMS_H
#define TPFS_SHIMS_H

unsigned int tpfs_memalloc_nofs_save(void);
void tpfs_memalloc_nofs_restore(unsigned int flags);

#endif /* TPFS_SHIMS_H */

// SPDX-License-Identifier: GPL-2.0
/*
 * Callable forms of the kernel's inline functions and macros. bindgen reads this file for
 * their declarations, as it does the kernel's own rust/helpers.
 */

#include "shims/cgroup.c"
#include "shims/device.c"
#include "shims/direct.c"
#include "shims/fs.c"
#include "shims/iov.c"
#include "shims/mapping.c"
#include "shims/memory.c"
#include "shims/task.c"

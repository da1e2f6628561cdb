// SPDX-License-Identifier: GPL-2.0
/* The cgroups that pay for I/O. Only the unified hierarchy can find one by its ID. */

#include <linux/cgroup.h>
#include <linux/kthread.h>

/* Gives 0 for the root. */
u64 shim_io_cgroup_id(void)
{
	u64 id = 0;
#ifdef CONFIG_BLK_CGROUP
	struct cgroup_subsys_state *css;

	rcu_read_lock();
	css = task_css(current, io_cgrp_id);
	if (css->parent && cgroup_subsys_on_dfl(io_cgrp_subsys))
		id = cgroup_id(css->cgroup);
	rcu_read_unlock();
#endif
	return id;
}

/* Charges a kernel thread's bios to a cgroup, or to its own if the ID is 0 or names none. */
void shim_charge_io_to(u64 id)
{
#ifdef CONFIG_BLK_CGROUP
	struct cgroup *cgroup = id ? cgroup_get_from_id(id) : NULL;
	struct cgroup_subsys_state *css = NULL;

	if (!IS_ERR_OR_NULL(cgroup)) {
		css = cgroup_get_e_css(cgroup, &io_cgrp_subsys);
		cgroup_put(cgroup);
	}
	kthread_associate_blkcg(css);
	if (css)
		css_put(css);
#endif
}

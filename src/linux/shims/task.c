// SPDX-License-Identifier: GPL-2.0
/* Tasks and locks. */

#include <linux/freezer.h>
#include <linux/kthread.h>
#include <linux/mutex.h>
#include <linux/percpu-rwsem.h>
#include <linux/sched/signal.h>
#include <linux/sched/task.h>
#include <linux/wait_bit.h>
#include <linux/workqueue.h>

unsigned int shim_cpu(void)
{
	return raw_smp_processor_id();
}

unsigned int shim_nr_cpu_ids(void)
{
	return nr_cpu_ids;
}

unsigned int shim_num_online_cpus(void)
{
	return num_online_cpus();
}

void shim_set_freezable(void)
{
	set_freezable();
}

void shim_try_to_freeze(void)
{
	try_to_freeze();
}

bool shim_fatal_signal_pending(void)
{
	return fatal_signal_pending(current);
}

bool shim_signal_pending(void)
{
	return signal_pending(current);
}

void shim_cond_resched(void)
{
	cond_resched();
}

void shim_wait_while(u32 *word, u32 value)
{
	wait_var_event(word, READ_ONCE(*word) != value);
}

int shim_wait_while_killable(u32 *word, u32 value)
{
	return wait_var_event_killable(word, READ_ONCE(*word) != value) ? -EINTR : 0;
}

/* May return early. Unless it is killable, it adds nothing to the load average. */
void shim_wait_while_timeout(u32 *word, u32 value, u64 nanoseconds, bool killable)
{
	struct wait_queue_head *queue = __var_waitqueue(word);
	ktime_t timeout = ns_to_ktime(nanoseconds);
	struct wait_bit_queue_entry entry;

	init_wait_var_entry(&entry, word, 0);
	prepare_to_wait(queue, &entry.wq_entry,
			killable ? TASK_KILLABLE : TASK_IDLE | TASK_FREEZABLE);
	if (READ_ONCE(*word) == value)
		schedule_hrtimeout_range(&timeout, nanoseconds / 16, HRTIMER_MODE_REL);
	finish_wait(queue, &entry.wq_entry);
}

void shim_wake(u32 *word)
{
	smp_mb();
	wake_up_var(word);
}

/* The task comes with a reference. */
struct task_struct *shim_kthread_start(int (*run)(void *), void *data, const char *name)
{
	struct task_struct *task = kthread_create(run, data, "%s", name);

	if (!IS_ERR(task))
		wake_up_process(get_task_struct(task));
	return task;
}

struct workqueue_struct *shim_alloc_workqueue(const char *name)
{
	return alloc_workqueue("%s", WQ_UNBOUND | WQ_FREEZABLE, 0, name);
}

void shim_init_delayed_work(struct delayed_work *work, work_func_t run)
{
	INIT_DELAYED_WORK(work, run);
}

void shim_queue_delayed_work(struct workqueue_struct *queue, struct delayed_work *work,
			     unsigned int milliseconds)
{
	queue_delayed_work(queue, work, msecs_to_jiffies(milliseconds));
}

void shim_mutex_lock_nested(struct mutex *mutex, unsigned int depth)
{
	mutex_lock_nested(mutex, depth);
}

#ifdef CONFIG_DEBUG_LOCK_ALLOC
void shim_lock_map_acquire(struct lockdep_map *map, bool shared)
{
	might_sleep();
	if (shared)
		rwsem_acquire_read(map, 0, 0, _RET_IP_);
	else
		rwsem_acquire(map, 0, 0, _RET_IP_);
}

void shim_lock_map_release(struct lockdep_map *map)
{
	rwsem_release(map, _RET_IP_);
}
#endif

int shim_percpu_init_rwsem(struct percpu_rw_semaphore *semaphore)
{
	return percpu_init_rwsem(semaphore);
}

bool shim_percpu_down_read_trylock(struct percpu_rw_semaphore *semaphore)
{
	return percpu_down_read_trylock(semaphore);
}

void shim_percpu_up_read(struct percpu_rw_semaphore *semaphore)
{
	percpu_up_read(semaphore);
}

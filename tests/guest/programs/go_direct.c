// SPDX-License-Identifier: GPL-2.0
/*
 * A library for LD_PRELOAD, which gives fsx the direct and asynchronous I/O that it lacks. Each
 * pread and pwrite goes one of four ways, in a fixed and irregular order. Its whole blocks go
 * together, as several requests; its ragged ends go through the page cache. Half of its mappings
 * lead straight to PM.
 *
 * The name of each way that a process has taken is added to the file $WAYS.
 */
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <linux/io_uring.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { BLOCK = 4096, MAX_PIECES = 8 };

struct transfer {
	int fd;
	bool is_write;
	char *buffer;
	size_t length;
	off_t offset;
};

static void expect_whole(const struct transfer *it, long result)
{
	if (result != (long)it->length)
		errx(1, "a %s of %zu bytes at %ld gave %ld", it->is_write ? "write" : "read",
		     it->length, it->offset, result);
}

static void by_calls(const struct transfer *pieces, int count)
{
	for (const struct transfer *it = pieces; it < pieces + count; it++) {
		long call = it->is_write ? SYS_pwrite64 : SYS_pread64;
		long result = syscall(call, it->fd, it->buffer, it->length, it->offset);

		expect_whole(it, result < 0 ? -errno : result);
	}
}

static void by_aio(const struct transfer *pieces, int count)
{
	static aio_context_t context;
	struct iocb blocks[MAX_PIECES], *list[MAX_PIECES];
	struct io_event events[MAX_PIECES];

	if (!context && syscall(SYS_io_setup, MAX_PIECES, &context))
		err(1, "io_setup");
	for (int index = 0; index < count; index++) {
		const struct transfer *it = &pieces[index];

		blocks[index] = (struct iocb){
			.aio_data = index,
			.aio_lio_opcode = it->is_write ? IOCB_CMD_PWRITE : IOCB_CMD_PREAD,
			.aio_fildes = it->fd,
			.aio_buf = (uintptr_t)it->buffer,
			.aio_nbytes = it->length,
			.aio_offset = it->offset,
		};
		list[index] = &blocks[index];
	}
	if (syscall(SYS_io_submit, context, (long)count, list) != count)
		err(1, "io_submit");
	if (syscall(SYS_io_getevents, context, (long)count, (long)count, events, NULL) != count)
		err(1, "io_getevents");
	for (int index = 0; index < count; index++)
		expect_whole(&pieces[events[index].data], events[index].res);
}

static void *map_ring(int ring, size_t bytes, off_t part)
{
	void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, ring, part);

	if (memory == MAP_FAILED)
		err(1, "mmap of an io_uring");
	return memory;
}

static void by_uring(const struct transfer *pieces, int count)
{
	static struct io_uring_params layout = { .flags = IORING_SETUP_NO_SQARRAY };
	static struct io_uring_sqe *submissions;
	static void *shared;
	static int ring;
	struct io_uring_cqe *completions;
	_Atomic uint32_t *submitted, *completed, *reaped;

	if (!shared) {
		ring = syscall(SYS_io_uring_setup, MAX_PIECES, &layout);
		if (ring < 0)
			err(1, "io_uring_setup");
		shared = map_ring(ring, layout.cq_off.cqes + layout.cq_entries * sizeof(*completions),
				  IORING_OFF_SQ_RING);
		submissions = map_ring(ring, MAX_PIECES * sizeof(*submissions), IORING_OFF_SQES);
	}
	completions = shared + layout.cq_off.cqes;
	submitted = shared + layout.sq_off.tail;
	completed = shared + layout.cq_off.tail;
	reaped = shared + layout.cq_off.head;

	for (int index = 0; index < count; index++, ++*submitted) {
		const struct transfer *it = &pieces[index];

		submissions[*submitted % MAX_PIECES] = (struct io_uring_sqe){
			.user_data = index,
			.opcode = it->is_write ? IORING_OP_WRITE : IORING_OP_READ,
			.fd = it->fd,
			.addr = (uintptr_t)it->buffer,
			.len = it->length,
			.off = it->offset,
		};
	}
	if (syscall(SYS_io_uring_enter, ring, count, 0, 0, NULL, 0L) != count)
		err(1, "io_uring_enter");
	for (; *reaped != *submitted; ++*reaped) {
		struct io_uring_cqe *done = &completions[*reaped % layout.cq_entries];

		while (*reaped == *completed)
			if (syscall(SYS_io_uring_enter, ring, 0, 1, IORING_ENTER_GETEVENTS, NULL, 0L) < 0 &&
			    errno != EINTR)
				err(1, "io_uring_enter");
		expect_whole(&pieces[done->user_data], done->res);
	}
}

static struct way {
	const char *name;
	int flags;
	void (*run)(const struct transfer *pieces, int count);
	bool was_taken[2];
} ways[] = {
	{ .name = "cached", .run = by_calls },
	{ .name = "direct", .flags = O_DIRECT, .run = by_calls },
	{ .name = "aio", .flags = O_DIRECT, .run = by_aio },
	{ .name = "uring", .flags = O_DIRECT, .run = by_uring },
};

static void note(struct way *way, bool is_write)
{
	FILE *log;

	if (way->was_taken[is_write])
		return;
	way->was_taken[is_write] = true;
	log = fopen(getenv("WAYS"), "a");
	if (!log || fprintf(log, "%s-%s\n", way->name, is_write ? "write" : "read") < 0 || fclose(log))
		err(1, "$WAYS");
}

/* The pieces are listed last first, so that an extending write has its end in flight early. */
static void move_blocks(struct way *way, struct transfer all)
{
	size_t step = (all.length / BLOCK / (1 + lrand48() % MAX_PIECES) + 1) * BLOCK;
	char *aligned = aligned_alloc(BLOCK, all.length), path[32];
	struct transfer pieces[MAX_PIECES];
	int count = 0, fd;

	snprintf(path, sizeof(path), "/proc/self/fd/%d", all.fd);
	fd = open(path, O_RDWR | way->flags);
	if (!aligned || fd < 0)
		err(1, "%s", path);
	for (size_t end = all.length, start; end > 0; end = start) {
		start = end > step ? end - step : 0;
		pieces[count++] = (struct transfer){ fd, all.is_write, aligned + start, end - start,
						     all.offset + start };
	}
	/* A read must leave nothing of what its buffer held, not even in a hole. */
	if (all.is_write)
		memcpy(aligned, all.buffer, all.length);
	else
		memset(aligned, 0xa5, all.length);
	way->run(pieces, count);
	if (!all.is_write)
		memcpy(all.buffer, aligned, all.length);
	close(fd);
	free(aligned);
	note(way, all.is_write);
}

static struct transfer part(struct transfer all, off_t start, off_t end)
{
	all.buffer += start - all.offset;
	all.offset = start;
	all.length = end - start;
	return all;
}

static ssize_t move(struct transfer all)
{
	off_t end = all.offset + all.length;
	off_t first = (all.offset + BLOCK - 1) & -BLOCK, last = end & -BLOCK;

	if (first >= last) {
		by_calls(&all, 1);
		return all.length;
	}
	move_blocks(&ways[lrand48() % (sizeof(ways) / sizeof(*ways))], part(all, first, last));
	by_calls((struct transfer[]){ part(all, all.offset, first), part(all, last, end) }, 2);
	return all.length;
}

ssize_t pread64(int fd, void *buffer, size_t length, off64_t offset)
{
	return move((struct transfer){ fd, false, buffer, length, offset });
}

ssize_t pwrite64(int fd, const void *buffer, size_t length, off64_t offset)
{
	return move((struct transfer){ fd, true, (char *)buffer, length, offset });
}

void *mmap(void *address, size_t length, int protection, int flags, int fd, off_t offset)
{
	struct stat status;
	/* A ring of io_uring is mapped too, and has no size. */
	bool is_file = fstat(fd, &status) == 0 && status.st_size > 0;

	if ((flags & MAP_TYPE) == MAP_SHARED && is_file && lrand48() % 2)
		flags = MAP_SHARED_VALIDATE | MAP_SYNC;
	return (void *)syscall(SYS_mmap, address, length, protection, flags, fd, offset);
}

void *mmap64(void *address, size_t length, int protection, int flags, int fd, off64_t offset)
{
	return mmap(address, length, protection, flags, fd, offset);
}

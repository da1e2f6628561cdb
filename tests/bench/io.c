// SPDX-License-Identifier: GPL-2.0
/*
 * Reads and writes of one file, in turns. Every block starts with its own offset, which each
 * read checks, so that no file system is fast by being wrong.
 */

#include "turns.h"

#include <errno.h>
#include <linux/aio_abi.h>
#include <linux/io_uring.h>
#include <math.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#define USAGE                                                                                 \
	"usage: io [-e sync|aio|uring|map] [-d DEPTH] [-D] [-S] [-b BYTES] [-w PERCENT] "     \
	"[-f WRITES] [-q] [-z THETA] [-n PLACES] [-l LENGTH] [-r SEED] FILE\n"                \
	"  -D  O_DIRECT    -S  O_SYNC    -w  the share of writes    -f  fsync after so many\n" \
	"  -q  in sequence    -z  by Zipf's law    -n  only the most popular places\n"        \
	"  -l  use this much of the file, whatever its size"

/* A write takes one of several windows on its noise, so that it changes the whole block. */
enum { MAX_DEPTH = 64, WINDOWS = 16 };

static struct {
	const char *engine, *path;
	int flags, depth, write_percent;
	uint64_t bytes, sync_every, length, places, popular;
	bool in_sequence;
	double theta;
} load = { .engine = "sync", .depth = 1, .bytes = BLOCK };

static struct request {
	char *noise, *space, *buffer;
	uint64_t offset;
	bool is_write;
} requests[MAX_DEPTH];

static int fd;

/* For each rank, the chance of it or a more popular one, out of 2^32. */
static uint32_t *cumulative;

static void weigh_ranks(void)
{
	double *sums = allocate(load.popular * sizeof(*sums)), total = 0;

	for (uint64_t rank = 0; rank < load.popular; rank++)
		sums[rank] = total += pow(rank + 1, -load.theta);
	cumulative = allocate(load.popular * sizeof(*cumulative));
	for (uint64_t rank = 0; rank < load.popular; rank++)
		cumulative[rank] = sums[rank] / total * UINT32_MAX;
	free(sums);
}

static uint64_t draw_rank(void)
{
	uint64_t low = 0, high = load.popular - 1;
	uint32_t wanted;

	if (!cumulative)
		return random_below(load.popular);
	wanted = random_word();
	while (low < high) {
		uint64_t middle = (low + high) / 2;

		if (cumulative[middle] < wanted)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

static void prepare(struct request *request)
{
	static uint64_t next;
	/* A large prime scatters the popular places over the file. */
	uint64_t place = load.in_sequence ? next++ : draw_rank() * 2654435761u;

	request->offset = place % load.places * load.bytes;
	request->is_write = random_below(100) < (uint64_t)load.write_percent;
	request->buffer = request->space;
	if (!request->is_write)
		return;
	request->buffer = request->noise + random_below(WINDOWS) * BLOCK;
	for (uint64_t at = 0; at < load.bytes; at += BLOCK)
		*(uint64_t *)(request->buffer + at) = request->offset + at;
}

/* `result` is a length, or a negative errno. */
static void complete(const struct request *request, int64_t result)
{
	static uint64_t writes;

	if (result != (int64_t)load.bytes)
		errx(1, "%s at %lu: %s", load.path, request->offset,
		     result < 0 ? strerror(-result) : "cut short");
	if (request->is_write) {
		if (load.sync_every && ++writes % load.sync_every == 0 && fsync(fd))
			err(1, "fsync of %s", load.path);
		return;
	}
	for (uint64_t at = 0; at < load.bytes; at += BLOCK)
		if (*(uint64_t *)(request->buffer + at) != request->offset + at)
			errx(1, "%s has the wrong data at %lu", load.path, request->offset + at);
}

static void run_sync(struct turn *turn)
{
	for (struct request *it = requests; goes_on(turn); turn->done++) {
		ssize_t length;

		prepare(it);
		if (it->is_write)
			length = pwrite(fd, it->buffer, load.bytes, it->offset);
		else
			length = pread(fd, it->buffer, load.bytes, it->offset);
		complete(it, length < 0 ? -errno : length);
	}
}

/* Maps the file afresh for each pass. A mapping that stayed would measure only the memory. */
static void run_mapped(struct turn *turn)
{
	static char *mapping;
	static uint64_t reads;

	/* The clock costs as much as a read. */
	for (; turn->done % 16 || goes_on(turn); turn->done++) {
		if (reads++ % load.places == 0) {
			if (mapping)
				munmap(mapping, load.length);
			mapping = mmap(NULL, load.length, PROT_READ, MAP_SHARED, fd, 0);
			if (mapping == MAP_FAILED)
				err(1, "mmap of %s", load.path);
		}
		prepare(requests);
		memcpy(requests->buffer, mapping + requests->offset, load.bytes);
		complete(requests, load.bytes);
	}
}

/* An asynchronous interface. `reap` completes at least one request, and lists those that it did. */
struct queue {
	void (*submit)(int index);
	int (*reap)(int *indexes);
};

static aio_context_t context;

static void aio_set_up(void)
{
	if (syscall(SYS_io_setup, load.depth, &context))
		err(1, "io_setup");
}

static void aio_submit(int index)
{
	const struct request *request = &requests[index];
	struct iocb block = {
		.aio_data = index,
		.aio_lio_opcode = request->is_write ? IOCB_CMD_PWRITE : IOCB_CMD_PREAD,
		.aio_fildes = fd,
		.aio_buf = (uintptr_t)request->buffer,
		.aio_nbytes = load.bytes,
		.aio_offset = request->offset,
	}, *list = &block;

	if (syscall(SYS_io_submit, context, 1L, &list) != 1)
		err(1, "io_submit");
}

static int aio_reap(int *indexes)
{
	struct io_event events[MAX_DEPTH];
	long count = syscall(SYS_io_getevents, context, 1L, (long)load.depth, events, NULL);

	if (count < 0)
		err(1, "io_getevents");
	for (long event = 0; event < count; event++) {
		indexes[event] = events[event].data;
		complete(&requests[indexes[event]], events[event].res);
	}
	return count;
}

static struct {
	int fd;
	struct io_uring_params layout;
	struct io_uring_sqe *submissions;
	struct io_uring_cqe *completions;
	_Atomic uint32_t *submitted, *completed, *reaped;
} ring = { .layout.flags = IORING_SETUP_NO_SQARRAY };

static void *map_ring(size_t bytes, off_t part)
{
	void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, ring.fd, part);

	if (memory == MAP_FAILED)
		err(1, "mmap of an io_uring");
	return memory;
}

static void uring_set_up(void)
{
	struct io_uring_params *layout = &ring.layout;
	void *shared;

	ring.fd = syscall(SYS_io_uring_setup, load.depth, layout);
	if (ring.fd < 0)
		err(1, "io_uring_setup");
	shared = map_ring(layout->cq_off.cqes + layout->cq_entries * sizeof(*ring.completions),
			  IORING_OFF_SQ_RING);
	ring.submissions = map_ring(layout->sq_entries * sizeof(*ring.submissions), IORING_OFF_SQES);
	ring.completions = shared + layout->cq_off.cqes;
	ring.submitted = shared + layout->sq_off.tail;
	ring.completed = shared + layout->cq_off.tail;
	ring.reaped = shared + layout->cq_off.head;
}

static void uring_submit(int index)
{
	const struct request *request = &requests[index];

	ring.submissions[*ring.submitted % ring.layout.sq_entries] = (struct io_uring_sqe){
		.user_data = index,
		.opcode = request->is_write ? IORING_OP_WRITE : IORING_OP_READ,
		.fd = fd,
		.addr = (uintptr_t)request->buffer,
		.len = load.bytes,
		.off = request->offset,
	};
	++*ring.submitted;
	if (syscall(SYS_io_uring_enter, ring.fd, 1, 0, 0, NULL, 0L) != 1)
		err(1, "io_uring_enter");
}

static int uring_reap(int *indexes)
{
	int count = 0;

	while (*ring.reaped == *ring.completed)
		if (syscall(SYS_io_uring_enter, ring.fd, 0, 1, IORING_ENTER_GETEVENTS, NULL, 0L) < 0 &&
		    errno != EINTR)
			err(1, "io_uring_enter");
	for (; *ring.reaped != *ring.completed; ++*ring.reaped) {
		struct io_uring_cqe *it = &ring.completions[*ring.reaped % ring.layout.cq_entries];

		indexes[count++] = it->user_data;
		complete(&requests[it->user_data], it->res);
	}
	return count;
}

/* Keeps the queue full, with one request to a call, and lets it drain within the turn. */
static void run_queued(struct turn *turn, struct queue queue)
{
	int idle[MAX_DEPTH], idle_count = load.depth;

	for (int index = 0; index < load.depth; index++)
		idle[index] = index;
	for (;;) {
		for (; idle_count > 0 && goes_on(turn); turn->done++) {
			prepare(&requests[idle[--idle_count]]);
			queue.submit(idle[idle_count]);
		}
		if (idle_count == load.depth)
			return;
		idle_count += queue.reap(idle + idle_count);
	}
}

static void run_aio(struct turn *turn)
{
	run_queued(turn, (struct queue){ aio_submit, aio_reap });
}

static void run_uring(struct turn *turn)
{
	run_queued(turn, (struct queue){ uring_submit, uring_reap });
}

static const struct engine {
	const char *name;
	void (*run)(struct turn *turn);
	void (*set_up)(void);
} engines[] = {
	{ "sync", run_sync, NULL },
	{ "map", run_mapped, NULL },
	{ "aio", run_aio, aio_set_up },
	{ "uring", run_uring, uring_set_up },
};

static const struct engine *chosen_engine(void)
{
	for (size_t index = 0; index < sizeof(engines) / sizeof(*engines); index++)
		if (strcmp(engines[index].name, load.engine) == 0)
			return &engines[index];
	errx(2, USAGE);
}

static void parse(int argc, char **argv)
{
	for (int option; (option = getopt(argc, argv, "e:d:DSb:w:f:qz:n:l:r:")) != -1;) {
		switch (option) {
		case 'e': load.engine = optarg; break;
		case 'd': load.depth = atoi(optarg); break;
		case 'D': load.flags |= O_DIRECT; break;
		case 'S': load.flags |= O_SYNC; break;
		case 'b': load.bytes = atol(optarg); break;
		case 'w': load.write_percent = atoi(optarg); break;
		case 'f': load.sync_every = atol(optarg); break;
		case 'q': load.in_sequence = true; break;
		case 'z': load.theta = atof(optarg); break;
		case 'n': load.popular = atol(optarg); break;
		case 'l': load.length = atol(optarg); break;
		case 'r': random_state = atol(optarg); break;
		default: errx(2, USAGE);
		}
	}
	if (optind != argc - 1 || load.depth < 1 || load.depth > MAX_DEPTH || !load.bytes ||
	    load.bytes % BLOCK)
		errx(2, USAGE);
	load.path = argv[optind];
}

int main(int argc, char **argv)
{
	const struct engine *engine;
	struct turn turn;

	parse(argc, argv);
	engine = chosen_engine();
	fd = open_or_die(load.path, load.flags | (load.write_percent ? O_RDWR | O_CREAT : O_RDONLY));
	load.length = load.length ?: (uint64_t)lseek(fd, 0, SEEK_END);
	load.places = load.length / load.bytes;
	load.popular = load.popular ?: load.places;
	if (!load.places)
		errx(1, "%s is shorter than one request", load.path);

	if (load.theta)
		weigh_ranks();
	/* As cat does. */
	if (load.in_sequence)
		posix_fadvise(fd, 0, 0, POSIX_FADV_SEQUENTIAL);
	for (int index = 0; index < load.depth; index++) {
		requests[index].noise = allocate_noise(load.bytes + WINDOWS * BLOCK);
		requests[index].space = allocate(load.bytes);
	}
	if (engine->set_up)
		engine->set_up();

	for (say_ready(); begin_turn(&turn); end_turn(&turn))
		engine->run(&turn);
	return 0;
}

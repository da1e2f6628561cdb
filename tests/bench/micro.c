// SPDX-License-Identifier: GPL-2.0
/*
 * Loads whose every operation is a system call or two. On an emulated CPU, fio's own work
 * would hide what they measure. Prints operations a second.
 *
 * Several files take short turns, so that a change in the machine's speed affects them alike.
 */

#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <math.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define USAGE                                                                              \
	"usage: micro [-w] [-a] [-f] [-p] [-b BYTES] [-t THREADS] [-z THETA] [-n BLOCKS] " \
	"[-u WARM_UP] [-s SECONDS] FILE...\n"                                              \
	"  -w  write rather than read      -a  append      -f  fsync after each write\n"   \
	"  -p  each thread keeps to one block of its own, 8 MiB from the next\n"           \
	"  -z  choose blocks by Zipf's law  -n  use only so many blocks, spread over the file"

#define TURN_SECONDS 0.02

enum { MAX_THREADS = 64, MAX_FILES = 8, CHOICES = 1 << 17, PRIVATE_REGION = 8 << 20 };

static struct {
	bool write, append, sync, private;
	size_t bytes;
	int threads, files;
	double theta, warm_up, seconds;
	uint64_t blocks;
	char **paths;
} load = { .bytes = 4096, .threads = 1, .seconds = 2 };

static struct {
	_Alignas(64) atomic_ulong operations;
} counts[MAX_THREADS];

static off_t offsets[CHOICES];
static atomic_int current_file;
static atomic_bool stop;

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

/* Draws the offsets beforehand. A large prime scatters the popular blocks over the file. */
static void choose_offsets(uint64_t file_blocks)
{
	uint64_t ranks = load.blocks ?: file_blocks;
	double *cumulative = malloc(ranks * sizeof(*cumulative)), total = 0;

	if (!cumulative)
		err(1, "malloc");
	for (uint64_t rank = 0; rank < ranks; rank++)
		cumulative[rank] = total += load.theta ? pow(rank + 1, -load.theta) : 1;
	for (int choice = 0; choice < CHOICES; choice++) {
		uint64_t low = 0, high = ranks - 1;
		double wanted = drand48() * total;

		while (low < high) {
			if (cumulative[(low + high) / 2] < wanted)
				low = (low + high) / 2 + 1;
			else
				high = (low + high) / 2;
		}
		offsets[choice] = low * 2654435761u % file_blocks * load.bytes;
	}
	free(cumulative);
}

static int open_file(int file)
{
	int fd = open(load.paths[file], O_RDWR | O_CREAT | (load.append ? O_APPEND : 0), 0644);

	if (fd < 0)
		err(1, "%s", load.paths[file]);
	return fd;
}

static void *work(void *argument)
{
	uintptr_t id = (uintptr_t)argument;
	uint64_t *buffer = aligned_alloc(4096, (load.bytes + 4095) & -4096);
	size_t words = load.bytes / sizeof(*buffer);
	int fds[MAX_FILES];

	if (!buffer)
		err(1, "malloc");
	for (int file = 0; file < load.files; file++)
		fds[file] = open_file(file);
	for (size_t word = 0; word < 2 * words; word++)
		((uint32_t *)buffer)[word] = mrand48();
	for (unsigned long done = 0; !atomic_load_explicit(&stop, memory_order_relaxed);) {
		off_t offset = load.private ? (off_t)id * PRIVATE_REGION :
					      offsets[(done + id * 7919) % CHOICES];
		int file = atomic_load_explicit(&current_file, memory_order_relaxed), fd = fds[file];
		ssize_t length;

		if (load.append)
			length = write(fd, buffer, load.bytes);
		else if (load.write)
			length = pwrite(fd, buffer, load.bytes, offset);
		else
			length = pread(fd, buffer, load.bytes, offset);
		if (length != (ssize_t)load.bytes || (load.sync && fsync(fd)))
			err(1, "%s", load.paths[file]);
		/* Consecutive versions of a block differ, as a database's would. */
		buffer[done % words] += done;
		atomic_store_explicit(&counts[id].operations, ++done, memory_order_relaxed);
	}
	return NULL;
}

static unsigned long operations(void)
{
	unsigned long sum = 0;

	for (int id = 0; id < load.threads; id++)
		sum += counts[id].operations;
	return sum;
}

static void parse(int argc, char **argv)
{
	for (int option; (option = getopt(argc, argv, "wafpb:t:z:n:u:s:")) != -1;) {
		switch (option) {
		case 'w': load.write = true; break;
		case 'a': load.append = true; break;
		case 'f': load.sync = true; break;
		case 'p': load.private = true; break;
		case 'b': load.bytes = atol(optarg); break;
		case 't': load.threads = atoi(optarg); break;
		case 'z': load.theta = atof(optarg); break;
		case 'n': load.blocks = atol(optarg); break;
		case 'u': load.warm_up = atof(optarg); break;
		case 's': load.seconds = atof(optarg); break;
		default: errx(2, USAGE);
		}
	}
	load.paths = argv + optind;
	load.files = argc - optind;
	if (load.files < 1 || load.files > MAX_FILES || load.threads < 1 ||
	    load.threads > MAX_THREADS || load.bytes < 8)
		errx(2, USAGE);
}

/* Gives each file `seconds` in all. */
static void take_turns(double seconds, double *rates)
{
	double done[MAX_FILES] = { 0 }, spent[MAX_FILES] = { 0 };
	double turn = load.files > 1 ? TURN_SECONDS : seconds;

	while (spent[0] < seconds) {
		for (int file = 0; file < load.files; file++) {
			current_file = file;
			spent[file] -= now();
			done[file] -= operations();
			usleep(turn * 1e6);
			done[file] += operations();
			spent[file] += now();
			rates[file] = done[file] / spent[file];
		}
	}
}

int main(int argc, char **argv)
{
	pthread_t threads[MAX_THREADS];
	double rates[MAX_FILES] = { 0 };

	parse(argc, argv);
	if (!load.append && !load.private)
		choose_offsets(lseek(open_file(0), 0, SEEK_END) / load.bytes ?: 1);

	for (uintptr_t id = 0; id < (uintptr_t)load.threads; id++)
		if (pthread_create(&threads[id], NULL, work, (void *)id))
			errx(1, "cannot start a thread");
	take_turns(load.warm_up, rates);
	take_turns(load.seconds, rates);
	for (int file = 0; file < load.files; file++)
		printf("%.1f\n", rates[file]);
	stop = true;
	for (int id = 0; id < load.threads; id++)
		pthread_join(threads[id], NULL);
	return 0;
}

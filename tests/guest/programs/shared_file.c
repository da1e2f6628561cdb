// SPDX-License-Identifier: GPL-2.0
/*
 * Threads that share one file: shared_file torn|append|extend PATH
 *
 * Every write is one word repeated, so any mixture of two writes shows.
 */

#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { THREADS = 4, ROUNDS = 600, CELLS = 16, CELL_WORDS = 1300, MAX_RECORD_WORDS = 700 };

static const char *path;
static int fd;
static atomic_int writers_left = THREADS / 2;

static void fill(uint64_t *words, size_t count, uint64_t word)
{
	while (count--)
		*words++ = word;
}

static void expect_uniform(const uint64_t *words, size_t count, const char *what)
{
	if (memcmp(words, words + 1, (count - 1) * sizeof(*words)))
		errx(1, "%s is torn", what);
}

static void expect_size(ssize_t done, size_t words)
{
	if (done != (ssize_t)(words * sizeof(uint64_t)))
		err(1, "%zd of %zu bytes", done, words * sizeof(uint64_t));
}

/* Cells straddle blocks, so neighbours share one. Half the threads write, and half read. */
static void *tear(void *argument)
{
	unsigned int id = (uintptr_t)argument, seed = id;
	uint64_t cell[CELL_WORDS];

	for (int round = 0; id % 2 ? writers_left : round < ROUNDS; round++) {
		off_t offset = rand_r(&seed) % CELLS * sizeof(cell);

		if (id % 2) {
			expect_size(pread(fd, cell, sizeof(cell), offset), CELL_WORDS);
			expect_uniform(cell, CELL_WORDS, "a cell");
		} else {
			fill(cell, CELL_WORDS, (uint64_t)id << 32 | round);
			expect_size(pwrite(fd, cell, sizeof(cell), offset), CELL_WORDS);
		}
	}
	if (id % 2 == 0)
		writers_left--;
	return NULL;
}

static size_t record_words(uint64_t word)
{
	return 1 + word * 2654435761u % MAX_RECORD_WORDS;
}

static void *append(void *argument)
{
	int own = open(path, O_WRONLY | O_APPEND);
	uint64_t record[MAX_RECORD_WORDS];

	for (uint64_t round = 0; round < ROUNDS; round++) {
		uint64_t word = round * THREADS + (uintptr_t)argument;

		fill(record, record_words(word), word);
		expect_size(write(own, record, record_words(word) * sizeof(word)), record_words(word));
	}
	return NULL;
}

static void check_appends(void)
{
	uint64_t record[MAX_RECORD_WORDS], next[THREADS] = {}, word;
	off_t offset = 0;

	while (pread(fd, &word, sizeof(word), offset) > 0) {
		if (word / THREADS != next[word % THREADS]++)
			errx(1, "a record before offset %jd is missing", (intmax_t)offset);
		expect_size(pread(fd, record, record_words(word) * sizeof(word), offset),
			    record_words(word));
		expect_uniform(record, record_words(word), "a record");
		offset += record_words(word) * sizeof(word);
	}
	for (int id = 0; id < THREADS; id++)
		if (next[id] != ROUNDS)
			errx(1, "thread %d has %ju records", id, (uintmax_t)next[id]);
}

/* The threads take turns at blocks beyond the end. Every other write ends within a block. */
static void *extend(void *argument)
{
	uint64_t block[512];

	for (uint64_t index = (uintptr_t)argument; index < THREADS * ROUNDS; index += THREADS) {
		size_t words = index / THREADS % 2 ? 512 : 100;

		fill(block, words, index + 1);
		expect_size(pwrite(fd, block, words * sizeof(*block), index * sizeof(block)), words);
	}
	return NULL;
}

static void check_extensions(void)
{
	uint64_t block[512], expected[512];

	for (uint64_t index = 0; index < THREADS * ROUNDS; index++) {
		fill(expected, 512, 0);
		fill(expected, index / THREADS % 2 ? 512 : 100, index + 1);
		expect_size(pread(fd, block, sizeof(block), index * sizeof(block)), 512);
		if (memcmp(block, expected, sizeof(block)))
			errx(1, "block %ju is wrong", (uintmax_t)index);
	}
}

static void run_threads(void *(*work)(void *))
{
	pthread_t threads[THREADS];

	for (uintptr_t id = 0; id < THREADS; id++)
		if (pthread_create(&threads[id], NULL, work, (void *)id))
			errx(1, "cannot start a thread");
	for (int id = 0; id < THREADS; id++)
		pthread_join(threads[id], NULL);
}

int main(int argc, char **argv)
{
	if (argc != 3)
		errx(2, "usage: shared_file torn|append|extend PATH");
	path = argv[2];
	fd = open(path, O_RDWR | O_CREAT | O_TRUNC, 0644);
	if (fd < 0)
		err(1, "%s", path);

	if (!strcmp(argv[1], "torn")) {
		if (ftruncate(fd, CELLS * CELL_WORDS * sizeof(uint64_t)))
			err(1, "%s", path);
		run_threads(tear);
	} else if (!strcmp(argv[1], "append")) {
		run_threads(append);
		check_appends();
	} else {
		run_threads(extend);
		check_extensions();
	}
	return 0;
}

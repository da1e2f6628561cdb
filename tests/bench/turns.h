/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the loads that take turns have in common. Such a load prints a line when it is ready.
 * Each line that it then reads, "VERB SECONDS COUNT", is a turn, which ends at whichever limit
 * comes first. It answers with the operations that it did and the seconds that they took.
 */

#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { BLOCK = 4096 };

struct turn {
	char verb[16];
	uint64_t start, deadline, limit, done;
};

static inline uint64_t nanoseconds(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1000000000ull + time.tv_nsec;
}

static inline void say_ready(void)
{
	setlinebuf(stdout);
	puts("ready");
}

static inline bool begin_turn(struct turn *turn)
{
	double seconds;

	if (scanf("%15s %lf %lu", turn->verb, &seconds, &turn->limit) != 3)
		return false;
	turn->done = 0;
	turn->start = nanoseconds();
	turn->deadline = turn->start + (uint64_t)(seconds * 1e9);
	return true;
}

static inline bool asks_for(const struct turn *turn, const char *verb)
{
	return strcmp(turn->verb, verb) == 0;
}

static inline bool goes_on(const struct turn *turn)
{
	return turn->done < turn->limit && nanoseconds() < turn->deadline;
}

static inline void end_turn(const struct turn *turn)
{
	printf("%lu %.9f\n", turn->done, (nanoseconds() - turn->start) / 1e9);
}

static uint64_t random_state = 1;

/* Integers only: floating point is slow on an emulated CPU. */
static inline uint32_t random_word(void)
{
	random_state = random_state * 6364136223846793005ull + 1442695040888963407ull;
	return random_state >> 32;
}

static inline uint64_t random_below(uint64_t limit)
{
	return random_word() * limit >> 32;
}

static inline void *allocate(size_t bytes)
{
	void *memory = aligned_alloc(BLOCK, (bytes + BLOCK - 1) & -BLOCK);

	if (!memory)
		err(1, "aligned_alloc");
	return memset(memory, 0, bytes);
}

static inline void *allocate_noise(size_t bytes)
{
	uint32_t *words = allocate(bytes);

	for (size_t word = 0; word < bytes / sizeof(*words); word++)
		words[word] = random_word();
	return words;
}

static inline int open_or_die(const char *path, int flags)
{
	int fd = open(path, flags, 0644);

	if (fd < 0)
		err(1, "%s", path);
	return fd;
}

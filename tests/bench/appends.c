// SPDX-License-Identifier: GPL-2.0
/*
 * Small appends, each with an fsync, in turns. It answers as if a turn had been one append, of
 * the length that 99.9% of them kept within.
 */

#include "turns.h"

/* Without a pause, the many quick appends between two stalls would hide both. */
enum { BYTES = 200, PAUSE_MICROSECONDS = 200, MAX_APPENDS = 1 << 18 };

static uint64_t times[MAX_APPENDS];

static int compare(const void *a, const void *b)
{
	uint64_t first = *(const uint64_t *)a, second = *(const uint64_t *)b;

	return (first > second) - (first < second);
}

int main(int argc, char **argv)
{
	char *record = allocate_noise(BYTES);
	struct turn turn;
	int fd;

	if (argc != 2)
		errx(2, "usage: appends FILE");
	fd = open_or_die(argv[1], O_WRONLY | O_CREAT | O_APPEND);

	for (say_ready(); begin_turn(&turn);) {
		do {
			uint64_t start = nanoseconds();

			if (write(fd, record, BYTES) != BYTES || fsync(fd))
				err(1, "%s", argv[1]);
			times[turn.done++] = nanoseconds() - start;
			usleep(PAUSE_MICROSECONDS);
		} while (goes_on(&turn) && turn.done < MAX_APPENDS);
		qsort(times, turn.done, sizeof(*times), compare);
		printf("1 %.9f\n", times[turn.done * 999 / 1000] / 1e9);
	}
	return 0;
}

// SPDX-License-Identifier: GPL-2.0
/*
 * A file of many extents, in turns. It is written in random order, with a hole after each block.
 * Reads go to the blocks written last, which lie all over the file but are still in PM, so that
 * the cost of the disk does not hide that of the map.
 */

#include "turns.h"

enum { RECENT = 2048 };

static uint32_t *order;
static uint64_t capacity, written;
static uint64_t *buffer;
static int fd;

static void shuffle(void)
{
	order = allocate(capacity * sizeof(*order));
	for (uint64_t next = 0; next < capacity; next++) {
		uint64_t other = random_below(next + 1);

		order[next] = order[other];
		order[other] = next;
	}
}

static uint64_t offset_of(uint64_t extent)
{
	return (uint64_t)order[extent] * 2 * BLOCK;
}

static void write_next(void)
{
	if (written == capacity)
		errx(1, "asked for over %lu extents", capacity);
	buffer[0] = offset_of(written++);
	if (pwrite(fd, buffer, BLOCK, buffer[0]) != BLOCK)
		err(1, "pwrite");
}

static void read_recent(void)
{
	uint64_t offset = offset_of(written - 1 - random_below(written < RECENT ? written : RECENT));

	if (pread(fd, buffer, BLOCK, offset) != BLOCK)
		err(1, "pread");
	if (buffer[0] != offset)
		errx(1, "the file has the wrong data at %lu", offset);
}

int main(int argc, char **argv)
{
	struct turn turn;

	if (argc != 3)
		errx(2, "usage: extents EXTENTS FILE\nverbs: write, read");
	capacity = atol(argv[1]);
	fd = open_or_die(argv[2], O_RDWR | O_CREAT);
	buffer = allocate_noise(BLOCK);
	shuffle();

	for (say_ready(); begin_turn(&turn); end_turn(&turn)) {
		void (*operation)(void) = asks_for(&turn, "write") ? write_next : read_recent;

		for (; goes_on(&turn); turn.done++)
			operation();
	}
	return 0;
}

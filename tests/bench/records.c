// SPDX-License-Identifier: GPL-2.0
/*
 * An LMDB database with its default, durable settings, in turns. The program remembers each
 * record's version, and checks every record that it reads.
 */

#include "turns.h"

#include <endian.h>
#include <lmdb.h>

/* Four records fill a page. */
enum { VALUE_WORDS = 124, FILLS_PER_COMMIT = 1024, PUTS_PER_COMMIT = 8, GETS_PER_SNAPSHOT = 64 };

#define MUST(call)                                                     \
	do {                                                           \
		int status = (call);                                   \
		if (status)                                            \
			errx(1, "%s: %s", #call, mdb_strerror(status)); \
	} while (0)

static const char *directory;
static uint64_t capacity, records;
static uint32_t *versions;
static MDB_env *environment;
static MDB_txn *transaction;
static MDB_dbi table;

static void begin(unsigned int flags)
{
	if (!environment) {
		MUST(mdb_env_create(&environment));
		MUST(mdb_env_set_mapsize(environment, capacity * BLOCK));
		MUST(mdb_env_open(environment, directory, 0, 0644));
	}
	MUST(mdb_txn_begin(environment, NULL, flags, &transaction));
	MUST(mdb_dbi_open(transaction, NULL, 0, &table));
}

static void make_value(uint64_t record, uint64_t *words)
{
	uint64_t seed = (record << 32 | versions[record]) * 2 + 1;

	for (int word = 0; word < VALUE_WORDS; word++)
		words[word] = seed *= 6364136223846793005ull;
}

static void put(uint64_t record, unsigned int flags)
{
	uint64_t name = htobe64(record), words[VALUE_WORDS];
	MDB_val key = { sizeof(name), &name }, value = { sizeof(words), words };

	versions[record]++;
	make_value(record, words);
	MUST(mdb_put(transaction, table, &key, &value, flags));
}

static void get(uint64_t record)
{
	uint64_t name = htobe64(record), words[VALUE_WORDS];
	MDB_val key = { sizeof(name), &name }, value;

	MUST(mdb_get(transaction, table, &key, &value));
	make_value(record, words);
	if (value.mv_size != sizeof(words) || memcmp(value.mv_data, words, sizeof(words)))
		errx(1, "%s: record %lu is not at version %u", directory, record, versions[record]);
}

static void run_transaction(struct turn *turn)
{
	if (asks_for(turn, "fill")) {
		begin(0);
		for (int n = 0; n < FILLS_PER_COMMIT && turn->done < turn->limit; n++, turn->done++) {
			if (records == capacity)
				errx(1, "asked for over %lu records", capacity);
			put(records++, MDB_APPEND);
		}
	} else if (asks_for(turn, "put")) {
		begin(0);
		for (int n = 0; n < PUTS_PER_COMMIT; n++, turn->done++)
			put(random_below(records), 0);
	} else if (asks_for(turn, "get")) {
		begin(MDB_RDONLY);
		for (int n = 0; n < GETS_PER_SNAPSHOT; n++, turn->done++)
			get(random_below(records));
	} else if (asks_for(turn, "check")) {
		begin(MDB_RDONLY);
		while (turn->done < records)
			get(turn->done++);
		turn->limit = records;
	} else {
		errx(2, "no such verb: %s", turn->verb);
	}
	MUST(mdb_txn_commit(transaction));
}

int main(int argc, char **argv)
{
	struct turn turn;

	if (argc != 3)
		errx(2, "usage: records RECORDS DIRECTORY\nverbs: fill, put, get, check, close");
	capacity = atol(argv[1]);
	directory = argv[2];
	versions = allocate(capacity * sizeof(*versions));

	for (say_ready(); begin_turn(&turn); end_turn(&turn)) {
		if (asks_for(&turn, "close")) {
			mdb_env_close(environment);
			environment = NULL;
			continue;
		}
		while (goes_on(&turn))
			run_transaction(&turn);
	}
	return 0;
}

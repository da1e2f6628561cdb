// SPDX-License-Identifier: GPL-2.0
/* Does one thing to each of many files in the working directory. */

#include <dirent.h>
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static int create(const char *name)
{
	int fd = open(name, O_WRONLY | O_CREAT | O_EXCL, 0644);

	return fd < 0 ? fd : close(fd);
}

static int look_up(const char *name)
{
	struct stat status;

	return stat(name, &status);
}

static void list(unsigned long count)
{
	DIR *dir = opendir(".");
	unsigned long found = 0;

	while (dir && readdir(dir))
		found++;
	if (found != count + 2)
		errx(1, "listed %lu names", found);
}

/* A stride that is prime to the count visits every file once, in no useful order. */
static void for_each(int (*act)(const char *), unsigned long count, unsigned long stride)
{
	char name[32];

	for (unsigned long done = 0; done < count; done++) {
		snprintf(name, sizeof(name), "file-%lu", done * stride % count);
		if (act(name))
			err(1, "%s", name);
	}
}

int main(int argc, char **argv)
{
	unsigned long count = argc == 4 ? atol(argv[2]) : 0;

	if (!count)
		errx(2, "usage: files create|list|look-up|delete COUNT DIR");
	if (chdir(argv[3]))
		err(1, "%s", argv[3]);

	if (!strcmp(argv[1], "create"))
		for_each(create, count, 1);
	else if (!strcmp(argv[1], "list"))
		list(count);
	else if (!strcmp(argv[1], "look-up"))
		for_each(look_up, count, 2654435761);
	else if (!strcmp(argv[1], "delete"))
		for_each(unlink, count, 1000003);
	else
		errx(2, "no such action: %s", argv[1]);
	return 0;
}

// SPDX-License-Identifier: GPL-2.0
/*
 * A library for LD_PRELOAD. It notes in the kernel's trace when a file is
 * synced, and when it is about to lose its last name, after which its inode
 * number may stand for another file. $LOAD signs each note.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

static void mark(const char *event, const struct stat *file)
{
	int trace = open("/sys/kernel/tracing/trace_marker", O_WRONLY);

	if (trace < 0 || dprintf(trace, "%s: dev %u:%u ino %lu by %s\n", event,
				 major(file->st_dev), minor(file->st_dev), file->st_ino,
				 getenv("LOAD")) < 0)
		abort();
	close(trace);
}

static int sync_file(long call, int fd)
{
	struct stat file;

	if (fstat(fd, &file) == 0 && S_ISREG(file.st_mode))
		mark("synced", &file);
	return syscall(call, fd);
}

static void lose_name(int dir, const char *path)
{
	struct stat file;

	if (fstatat(dir, path, &file, AT_SYMLINK_NOFOLLOW) == 0 && file.st_nlink == 1)
		mark("deleted", &file);
}

int fsync(int fd)
{
	return sync_file(SYS_fsync, fd);
}

int fdatasync(int fd)
{
	return sync_file(SYS_fdatasync, fd);
}

int unlinkat(int dir, const char *path, int flags)
{
	lose_name(dir, path);
	return syscall(SYS_unlinkat, dir, path, flags);
}

int unlink(const char *path)
{
	return unlinkat(AT_FDCWD, path, 0);
}

int rename(const char *from, const char *to)
{
	lose_name(AT_FDCWD, to);
	return syscall(SYS_rename, from, to);
}

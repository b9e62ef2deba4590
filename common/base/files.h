/* Small file helpers. They block on the disk, and return 0 or a negative errno unless they say otherwise. */
#pragma once

#include <glib.h>
#include <stdint.h>
#include <sys/types.h>

/* Declares a descriptor that is closed when it goes out of scope, unless it is negative. */
#define auto_fd __attribute__((cleanup(close_fd))) int
void close_fd(int *fd); /* sets *fd to -1, and keeps errno */

/* Returns the bytes read, fewer than `size` only at the end of the file, or a negative errno. */
ssize_t read_at(int fd, void *into, size_t size, uint64_t offset);
int write_at(int fd, const void *data, size_t size, uint64_t offset);

/* Frees the disk space of a range, which then reads as zeroes. The file's size stays. */
int punch_hole(int fd, uint64_t offset, uint64_t size);

/* Replaces a private (0600) file atomically and durably. */
int save_file(const char *path, const void *data, size_t size);

/* Calls fsync on each file, after starting writeback on all of them. Returns the first error. */
int sync_files(const int *fds, size_t count);

/*
 * Returns the kernel's boot id; g_free it. If it is unchanged after a crash, only the process died, and
 * no write was lost to a power cut.
 */
char *boot_id(void);

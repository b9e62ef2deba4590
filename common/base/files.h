/* Small file helpers. Each returns 0 or a negative errno unless it says otherwise. */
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

/* Replaces a private (0600) file atomically and durably. */
int save_file(const char *path, const void *data, size_t size);

/* Makes the open files durable, sharing the disk's waits among them. Returns the first error. */
int sync_files(const int *fds, size_t count);

/* Differs after every boot: tells a killed process, whose writes are whole, from a power cut. */
char *boot_id(void);

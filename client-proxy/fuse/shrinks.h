/*
 * Keeps the kernel from padding a file that has shrunk.
 *
 * The kernel fills a short reply to a read with zeroes. It also takes the reply as the new end of the file,
 * but not if the file's attributes were touched since it made the request, and we cannot tell when that was.
 * Readers then get the zeroes. So a short reply waits until the kernel is known to have the smaller size: a
 * thread stats the file through the mount, and looks at the size that the kernel has kept.
 */
#pragma once

#include <fuse_lowlevel.h>
#include <stdbool.h>

struct fs;
struct fs_request;
struct shrinks;

struct shrinks *shrinks_new(struct fs *fs);
bool shrinks_are_idle(const struct shrinks *shrinks);
void shrinks_free(struct shrinks *shrinks); /* when they are idle */

/*
 * Call before answering a read with `got` bytes. Returns 0 if that is safe, or an error to answer with. After
 * WAITING, `read_again` is called with the request later.
 */
int shrinks_check_read(struct shrinks *shrinks, struct fs_request *request, size_t got,
		       void (*read_again)(void *request));

/* Answers a lookup and returns true, if it comes from that thread. */
bool shrinks_answer_lookup(struct shrinks *shrinks, fuse_req_t req, const char *name);

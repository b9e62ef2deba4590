/* The tree as the mirror has it, with the log laid over it. Listings are the caller's to check first. */
#pragma once

#include "client-proxy/writeback/extents.h"
#include "client-proxy/writeback/oplog.h"

enum view_scope {
	VIEW_ALL,  /* what the mount shows */
	VIEW_SENT, /* what the desktop will have once the ops that were sent are applied */
};

/* False if there is no such node. `target` is left as "". */
bool view_attr(const struct oplog *log, uint64_t ino, struct attr *attr);
char *view_target(const struct oplog *log, uint64_t ino); /* or NULL */

/* The node's volume; and the volume that keeps it out of reach, or NULL. */
struct volume *view_volume(const struct oplog *log, uint64_t ino);
const struct volume *view_absent_volume(const struct oplog *log, uint64_t ino);

/* On a volume that ignores letter case, another spelling of the name that is in use, to be freed; or NULL. */
char *view_case_variant(const struct oplog *log, const struct dir_entry *entry, enum view_scope scope);

/* 0 if there is none. */
uint64_t view_child(const struct oplog *log, uint64_t folder, const char *name, enum view_scope scope);

/*
 * One of the node's paths, and in *spot (unless it is NULL) that name,
 * to be freed; or NULL if it has none.
 */
char *view_path(const struct oplog *log, uint64_t ino, enum view_scope scope, struct dir_entry *entry);

/* Whether `ino` is `folder`, or lies somewhere below it. */
bool view_is_within(const struct oplog *log, uint64_t ino, uint64_t folder, enum view_scope scope);

/* Calls `visit` for each entry, until it returns false. Returns whether it got through them all. */
bool view_list(const struct oplog *log, uint64_t folder, enum view_scope scope, entry_fn visit,
	       void *context);
bool view_is_empty(const struct oplog *log, uint64_t folder, enum view_scope scope);

/* What part of `range` of a file still needs its content on the desktop. */
struct extent view_needs(const struct oplog *log, uint64_t ino, struct extent range);

/* The same without a deferred truncation, which may never be logged. */
struct extent view_log_needs(const struct oplog *log, uint64_t ino, struct extent range);

/* Like content_read. */
void view_read(const struct oplog *log, uint64_t ino, uint64_t offset, size_t size, unsigned flags,
	       void (*done)(void *context, int error, const struct file_slice *slice), void *context);

/*
 * The view: the file system as the mount shows it, which is the mirror with the log's ops applied on top.
 *
 * Only view_read may use the network. The other functions answer at once from local state, so the caller
 * first makes sure that the folders' listings are current (see lister_check).
 */
#pragma once

#include "client-proxy/metadata/xattr_rows.h"
#include "client-proxy/writeback/extents.h"
#include "client-proxy/writeback/oplog.h"

/* The view counts a file's space, and reports its holes, in blocks of this size. */
enum { HOLE_BLOCK = 4096 };

/* Which ops to apply. */
enum view_scope {
	VIEW_ALL,  /* what the mount shows */
	VIEW_SENT, /* what the desktop will have once the ops that were sent are applied */
};

/* Fills in *attr, or returns false if there is no such node. attr->target is always "". */
bool view_attr(const struct oplog *log, uint64_t ino, struct attr *attr);

/* Sets *list, which the caller unrefs, to the node's extended attributes as far as they are known. */
enum xattr_knowledge view_xattrs(const struct oplog *log, uint64_t ino, GBytes **list);

/* Returns a symlink's target, which the caller frees. */
char *view_target(const struct oplog *log, uint64_t ino); /* or NULL */

/* Return the node's volume, and the absent volume that makes the node unreachable (or NULL). */
struct volume *view_volume(const struct oplog *log, uint64_t ino);
const struct volume *view_absent_volume(const struct oplog *log, uint64_t ino);

/*
 * On a volume that ignores case, returns an existing name that differs from `entry` only in case; or NULL.
 * The caller frees it.
 */
char *view_case_variant(const struct oplog *log, const struct dir_entry *entry, enum view_scope scope);

/* Returns the ino that a name leads to, or 0. */
uint64_t view_child(const struct oplog *log, uint64_t folder, const char *name, enum view_scope scope);

/*
 * Returns one of the node's paths, or NULL if it has none. Unless `entry` is NULL, it gets the path's last
 * component. The caller frees the path and entry->name.
 */
char *view_path(const struct oplog *log, uint64_t ino, enum view_scope scope, struct dir_entry *entry);
bool view_has_path(const struct oplog *log, uint64_t ino);

/* Sets *entry to one of the node's names, or returns false if it has none. The caller frees entry->name. */
bool view_name(const struct oplog *log, uint64_t ino, struct dir_entry *entry);

/* Whether `ino` is `folder`, or lies somewhere below it. */
bool view_is_within(const struct oplog *log, uint64_t ino, uint64_t folder, enum view_scope scope);

/* Calls `visit` for each entry, until it returns false. Returns whether it got through them all. */
bool view_list(const struct oplog *log, uint64_t folder, enum view_scope scope, entry_fn visit,
	       void *context);
bool view_is_empty(const struct oplog *log, uint64_t folder, enum view_scope scope);

/* Returns the part of `range` that ops do not cover, and that must come from the desktop's content. */
struct extent view_needs(const struct oplog *log, uint64_t ino, struct extent range);

/* The same without a deferred truncation, which may never be logged. */
struct extent view_log_needs(const struct oplog *log, uint64_t ino, struct extent range);

/*
 * Moves *offset on to the first data, or with `for_data` false to the first hole, or else to the file's end.
 * If `is_exact` and that depends on a part of the desktop's file that is not mapped (see holes.h), it returns
 * false, with *offset at that part. Otherwise such a part counts as data.
 */
bool view_seek(const struct oplog *log, uint64_t ino, bool for_data, bool is_exact, uint64_t *offset);

/* Reads like content_read, and applies the file's ops to the data. `done` may run inside this call. */
void view_read(const struct oplog *log, uint64_t ino, uint64_t offset, size_t size, unsigned flags,
	       void (*done)(void *context, int error, const struct file_slice *slice), void *context);

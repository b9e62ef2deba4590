/*
 * Lists of extended attributes in the `user.` namespace, as they are sent and stored.
 *
 * A list is a run of records, sorted bytewise by name: string name, u8 removed, bytes value. It is either all
 * the attributes of a file, or edits to them. Only edits have records that are `removed`. A NULL GBytes is an
 * empty list.
 */
#pragma once

#include <linux/limits.h>

#include "common/base/wire.h"

#define XATTR_PREFIX "user."

enum {
	XATTR_ROOM_MAX = 64 * 1024,	    /* what the mount may set on one file, as xattrs_room counts */
	XATTR_LIST_BYTES_MAX = 1024 * 1024, /* of an encoded list */
	XATTR_FILES_MAX = 256,		    /* in one MSG_XATTRS */
};

/* The name and the value are borrowed. */
struct xattr {
	const char *name;
	bool removed;
	const uint8_t *value;
	size_t size;
};

void xattr_put(GByteArray *out, const struct xattr *xattr);

/* Reads the next record. Returns false at the end, or if the record is malformed. */
bool xattr_next(struct reader *in, struct xattr *xattr);

struct reader xattrs_reader(GBytes *list);
bool xattrs_are_valid(struct reader list);

/* Whether the list has a record for `name`, which is then in *found. */
bool xattrs_find(GBytes *list, const char *name, struct xattr *found);

/* Both return a new list: the attributes after the edits, or the edits that do both `first` and `second`. */
GBytes *xattrs_apply(GBytes *attributes, GBytes *edits);
GBytes *xattrs_combine(GBytes *first, GBytes *second);

/*
 * The room that the attributes take, as ext4 counts it: for each, 16 bytes, the name without its prefix, and
 * the value. The last two are rounded up to a multiple of 4.
 */
size_t xattrs_room(GBytes *attributes);

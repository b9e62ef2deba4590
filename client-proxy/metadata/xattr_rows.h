/*
 * The mirror's copy of the desktop's extended attributes. Listings only say which nodes have any, with
 * ATTR_HAS_XATTRS. Each such node has a row, which xattr_fetcher.h fills.
 */
#pragma once

#include "common/base/db.h"
#include "common/proto/protocol.h"

/* `list` is NULL until it is first heard. It is current if `version` is the node's. `due`: fetch it. */
#define XATTRS_SCHEMA                                                       \
	"CREATE TABLE xattrs(ino INTEGER PRIMARY KEY, version, due, list);" \
	"CREATE INDEX xattrs_due ON xattrs(ino) WHERE due;"

enum xattr_knowledge {
	XATTRS_CURRENT,
	XATTRS_STALE, /* as last heard; the node has changed since */
	XATTRS_UNKNOWN,
};

/* Sets *list, which the caller unrefs, to the attributes of the node that has `attr` in the mirror. */
enum xattr_knowledge xattr_rows_get(struct db *db, uint64_t ino, const struct attr *attr, GBytes **list);

/* Stores the attributes that a node has at `version`. With 0 they count as stale, and are due. */
void xattr_rows_set(struct db *db, uint64_t ino, uint64_t version, GBytes *list);

/* Call when a node with ATTR_HAS_XATTRS is stored. Makes its row due, unless that is for this `version`. */
void xattr_rows_expect(struct db *db, uint64_t ino, uint64_t version);

/* Makes the row stale and due, whatever its version. */
void xattr_rows_outdate(struct db *db, uint64_t ino);

/* Call when a fetch has failed. The row is not due again until the node changes. */
void xattr_rows_give_up(struct db *db, uint64_t ino);
void xattr_rows_remove(struct db *db, uint64_t ino);

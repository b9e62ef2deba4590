/*
 * The names that have changed since watchers were last told of them, each with what it led to then. However
 * often a name changes, it has one record, which is what merges a flood.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

enum { CHANGED_NAMES_MAX = 100 * 1000 }; /* further changes raise no events */

struct changed_name {
	struct dir_entry entry;
	uint64_t before; /* what watchers believe that it leads to, or 0; set it with changed_names_tell */
	uint64_t latest; /* what it was last reported to lead to, or 0 */
	unsigned raise;	 /* RAISE_ flags for what has happened to the node itself */
	uint8_t hints;	 /* HINT_ flags about `latest` */
	int64_t first_change, last_change;
	unsigned failures;
	bool is_invalidated; /* the kernel was told to forget it, which can leave a folder without a path */
	bool has_folder;     /* it led to a folder that the kernel knows, or does now */
	bool is_quiet;	     /* nothing happened on the desktop, so it gets no events */
	bool is_emptied;     /* `before` is a removed folder, and its contents have their own records */
	GQueue *queue;	     /* the one that holds it */
	GList link, folder_link;
};

struct changed_names;

struct changed_names *changed_names_new(void);
void changed_names_free(struct changed_names *names);

unsigned changed_names_count(const struct changed_names *names);

/* These return NULL if there is no such record. Of a node's several names, the last two find only one. */
struct changed_name *changed_names_find(const struct changed_names *names, uint64_t folder, const char *name);
struct changed_name *changed_names_first_in(const struct changed_names *names, uint64_t folder);
struct changed_name *changed_names_by_before(const struct changed_names *names, uint64_t ino);
struct changed_name *changed_names_by_latest(const struct changed_names *names, uint64_t ino);

/* Adds a record, which is in no queue yet. */
struct changed_name *changed_names_add(struct changed_names *names, uint64_t folder, const char *name);
void changed_names_remove(struct changed_names *names, struct changed_name *name);

void changed_names_tell(struct changed_names *names, struct changed_name *name, uint64_t before);
void changed_names_set_latest(struct changed_names *names, struct changed_name *name, uint64_t latest);

/* Moves the record to the end of `queue`. */
void changed_name_enqueue(struct changed_name *name, GQueue *queue);

/*
 * The changes that the mirror does not show yet, in order, and indexed by file and by name.
 *
 * Outside this folder the log and its ops are opaque. edit.h and open_write.h add to the log, view.h reads
 * through it, unsent.h reports on it, and sender.h empties it.
 */
#pragma once

#include "client-proxy/cache/content.h"

struct oplog;
struct op;

/* A name in a folder. With `folder` 0 it is none. */
struct dir_entry {
	uint64_t folder;
	char *name;
};

struct dir_entry dir_entry_copy(uint64_t folder, const char *name);
void dir_entry_set(struct dir_entry *entry, uint64_t folder, const char *name);
bool dir_entry_equal(const struct dir_entry *a, const struct dir_entry *b);

/* Told when the mount's view changes in a way that the kernel did not ask for. */
struct oplog_observer {
	void (*name)(void *context, uint64_t folder, const char *name);
	void (*node)(void *context, uint64_t ino, bool content);
	void *context;
};

struct oplog_parts {
	struct loop *loop;
	const struct state *state;
	struct mirror *mirror;
	struct inodes *inodes;
	struct link *link;
	struct cache *cache;
	struct content *content;
	struct volumes *volumes;
};

struct oplog *oplog_new(const struct oplog_parts *parts);
void oplog_free(struct oplog *log);

void oplog_set_observer(struct oplog *log, const struct oplog_observer *observer);

/* Makes all saved ops survive a power cut. `done` never runs inside this call. */
void oplog_sync(struct oplog *log, void (*done)(void *context, int error), void *context);
bool oplog_is_syncing(const struct oplog *log);

/* Forgets what the view still shows of a file that has no name. Call it when the kernel forgets the file. */
void oplog_drop_unlogged(struct oplog *log, uint64_t ino);

/* The file's deferred truncation (see open_write_empty), or NULL. */
struct op *oplog_deferred(const struct oplog *log, uint64_t ino);

/* A name leads to the node. If it was taken for nameless, the desktop kept it, and it is a file again. */
void oplog_note_name(struct oplog *log, uint64_t ino);

/* Loops over the links of a GQueue, which must not change meanwhile. */
#define QUEUE_EACH(link, queue) for (const GList *(link) = (queue)->head; (link); (link) = (link)->next)

/*
 * The write-back log: the changes made on the laptop that are not yet durable on the desktop. Each change is
 * an op (op.h). Ops are kept in order, indexed by inode and by name, and stored in the journal (journal.h).
 *
 * Outside this folder the log and its ops are opaque. edit.h and open_write.h add ops. view.h shows the
 * mirror (the laptop's copy of the desktop's metadata) with the ops applied. unsent.h reports on the ops, and
 * sender.h sends them.
 *
 * Call everything in this folder on the event loop. Calls may read and write the local disk, but never wait
 * for the network. Where a header says that the caller commits, the function only adds to the database's open
 * transaction, and its work survives a kill once the caller has run db_commit.
 */
#pragma once

#include "client-proxy/cache/content.h"

struct oplog;
struct op;

/* A name in the folder whose ino is `folder`. If `folder` is 0, there is no entry. */
struct dir_entry {
	uint64_t folder;
	char *name;
};

/* Returns an entry with a copy of `name`, which the caller frees. */
struct dir_entry dir_entry_copy(uint64_t folder, const char *name);

/* Overwrites an entry with a copy of `name`, and frees its old name. */
void dir_entry_set(struct dir_entry *entry, uint64_t folder, const char *name);

/* An entry whose `folder` is 0 equals nothing, not even itself. */
bool dir_entry_equal(const struct dir_entry *a, const struct dir_entry *b);

/*
 * Called when a name or a node changes in the view without a request from the kernel, so that the kernel's
 * caches can be invalidated. A name is reported just before it changes. `content` is true if the file's data
 * may have changed too.
 */
struct oplog_observer {
	void (*name)(void *context, uint64_t folder, const char *name);
	void (*node)(void *context, uint64_t ino, bool content);
	void *context;
};

/* The modules that the log uses. They are borrowed, and must outlive it. */
struct oplog_parts {
	struct loop *loop;
	const struct state *state;
	struct mirror *mirror;
	struct inodes *inodes;
	struct link *link;
	struct cache *cache;
	struct content *content;
	struct volumes *volumes;
	struct queries *queries;
	struct pool *pool;
};

/* Loads the ops that the journal holds. Create the sender and set the observer before adding any. */
struct oplog *oplog_new(const struct oplog_parts *parts);
void oplog_free(struct oplog *log);

void oplog_set_observer(struct oplog *log, const struct oplog_observer *observer);

/* Syncs the journal, so that all saved ops survive a power cut. `done` never runs inside this call. */
void oplog_sync(struct oplog *log, void (*done)(void *context, int error), void *context);
bool oplog_is_syncing(const struct oplog *log);

/* Frees the file's unlogged ops (see OP_UNLOGGED). Call it when the kernel forgets the inode. */
void oplog_drop_unlogged(struct oplog *log, uint64_t ino);

/* Returns the file's deferred truncation (see open_write_empty), or NULL. */
struct op *oplog_deferred(const struct oplog *log, uint64_t ino);

/*
 * Call when a lookup finds `ino`. If we had marked it unlinked, the desktop kept the file, so this clears the
 * mark and drops the unlogged ops.
 */
void oplog_note_name(struct oplog *log, uint64_t ino);

/* Loops over the links of a GQueue, which must not change meanwhile. */
#define QUEUE_EACH(link, queue) for (const GList *(link) = (queue)->head; (link); (link) = (link)->next)

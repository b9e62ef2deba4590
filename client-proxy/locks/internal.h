/*
 * Private to this folder. Each locked file has a queue of calls, and does one thing at a time. calls.c picks
 * its next step: a reclaim first, then a release on the desktop, and then the first call.
 */
#pragma once

#include "client-proxy/locks/locks.h"

struct locks {
	struct locks_parts parts;
	GHashTable *files;
	GPtrArray *writers;   /* the holders that have an exclusive lock */
	GHashTable *lineages; /* see holders.c */
	int64_t lineages_read;
	unsigned outages;     /* how often the link has been lost */
	unsigned unconfirmed; /* how many holders are */
	bool is_disturbed;    /* see reclaim.c */
	bool is_stopped, has_warned;
};

/* See lock_protocol.h. */
struct holder {
	struct locked_file *file;
	uint64_t id, owner, handle;
	bool is_flock;
	int processes[2];	    /* that took the lock, and that opened the file */
	struct lock_set held;	    /* as the program sees it */
	struct lock_set on_desktop; /* more than that until a release has been sent */
	GHashTable *changed;	    /* the inos of the files that it changed under an exclusive lock */
	bool is_local;		    /* the file has no name, so its locks stay on this mount */
	bool is_lost;		    /* others may have had its locks; they now hold only on this mount */
	bool is_unconfirmed;	    /* the link was lost, and it has not been reclaimed since */
	bool may_have_lapsed;	    /* a reclaim that was cut short may have taken its locks anew */
	bool has_sent_reclaim;
	bool has_kept_file; /* see reclaim_keep_file */
};

/* Gets NULL if the link was lost. */
typedef void (*answer_fn)(struct holder *holder, const struct lock_reply *reply);

struct locked_file {
	uint64_t ino;
	struct locks *locks;
	GQueue holders, calls, waiters;
	struct timer work, poll;
	int64_t poll_delay;
	bool is_busy; /* a callback is due, and nothing else happens until then */

	/* The progress of desktop_collect_writes and desktop_flush. */
	bool has_pages;
	int64_t mark;

	/* The progress of desktop_ask. */
	struct holder *asking;
	uint8_t flags;
	struct lock_set wanted;
	struct lock_reply reply;
	answer_fn answered;
	unsigned outages, listings;
};

/* locks.c: finds the file's record, or adds one. It is freed once it has neither holders nor calls. */
struct locked_file *locked_file_use(struct locks *locks, uint64_t ino);

/* calls.c: has the file, or with `waiters` also its waiting calls, go on soon. */
void locked_file_wake(struct locked_file *file, bool waiters);

/* holders.c */
struct holder *holder_find(const struct locked_file *file, uint64_t owner, bool is_flock);
struct holder *holder_new(struct locked_file *file, const struct lock_arguments *arguments);
void holder_free(struct holder *holder);

/* Changes what the program holds. */
void holder_apply(struct holder *holder, struct lock lock);

/* Whether the desktop holds more for it than it should. */
bool holder_has_surplus(const struct holder *holder);

/* The first conflict of another holder on this mount with the call. */
struct lock_outcome holders_conflict(const struct locked_file *file, const struct lock_arguments *arguments);

/* The log's changing_fn. Notes the change for each holder under whose lock it is made. */
void holders_note_change(void *context, uint64_t ino);

/*
 * desktop.c. Call before the holder gives up an exclusive range, even without a link. Brings the file's
 * mapped pages and the holder's deferred truncations into the log, while they still count as made under the
 * lock. Returns false if it has to wait; the file is then woken to call it again.
 */
bool desktop_collect_writes(struct holder *holder);

/*
 * Sends the changes made so far. Returns true once they have arrived or are stuck; until then the file is
 * woken to call it again. desktop_ask and desktop_end_flush make the next call start afresh.
 */
bool desktop_flush(struct locked_file *file);
void desktop_end_flush(struct locked_file *file);

/*
 * Asks the pump for `wanted`, or with NULL tests `tested`. If it is granted, that sets `on_desktop`. With
 * LOCK_CATCH_UP, `answered` (which may be NULL) runs once the mount shows all that the desktop had by then.
 */
void desktop_ask(struct holder *holder, uint8_t flags, const struct lock_set *wanted, struct lock tested,
		 answer_fn answered);

/* Makes the desktop release the holder's surplus. */
void desktop_release(struct holder *holder);

/* reclaim.c */
void reclaim_start(struct locks *locks);
void reclaim_stop(struct locks *locks);
void reclaim_holder(struct holder *holder); /* an unconfirmed one, while the link is up */

/*
 * Call while the link is down. If a holder's work has arrived only in part, the next holder may undo that
 * part, as a database rolls back from a journal whose removal is unsent. So this logs an empty write to the
 * locked file. If the lock is then lost, the file's content as it is here becomes a conflict copy.
 */
void reclaim_keep_file(struct locked_file *file);

/*
 * Unsent work is stranded when no running mount has its state folder. That happens unnoticed when an export
 * is mounted under a new name, because each name has a state folder of its own. This module tells of such
 * work, and moves it to the new name where that is safe. It blocks on the local disk.
 */
#pragma once

#include "client-proxy/mount/known_mounts.h"

enum export_relation {
	EXPORT_SAME,
	EXPORT_PERHAPS_SAME, /* one side does not say, or the folder was moved or restored */
	EXPORT_OTHER,
};

enum export_relation export_relation(struct export_identity a, struct export_identity b);

/* A sentence that says where the work is, and how to send it. The caller frees it. */
char *stranded_message(const struct known_mount *known, enum export_relation relation);

/* Logs that for all stranded work that may belong to `export`, outside the state folder `own` (or NULL). */
void stranded_warn(const char *own, struct export_identity export);

/*
 * Looks for stranded work that the new state folder `own` can safely take over. Returns its state folder, for
 * stranded_take_over and g_free; or NULL.
 */
char *stranded_find(const char *own, struct export_identity export, bool over_ssh);

/* Swaps the two folders, neither of which may be in use. A failure is logged, and loses nothing. */
void stranded_take_over(const char *own, const char *other);

/* Which files were used when, and in which roles: bounded, independent of any quota, and mergeable. */
#pragma once

#include <glib.h>

#include "predict/predictor.h"

enum {
	HISTORY_VERSION = 1,
	HISTORY_FILES_MAX = 32 * 1024,
	HISTORY_BYTES_MAX = 4 * 1024 * 1024, /* of paths and role stamps */
	ROLE_NAME_MAX = 64,
};

struct history;

/* `catalogue` outlives it. Until history_set_roles, no role is active. */
struct history *history_new(const struct predict_catalogue *catalogue);
void history_free(struct history *history);

/* The active roles, ending in NULL. */
void history_set_roles(struct history *history, const char *const *names);

/* Moves the file to the head in every active role; or with `sweep`, notes that a scan so long took it. */
void history_add(struct history *history, uint64_t id, int64_t time, uint32_t sweep);

/* Matches paths with files again, after a merge or after names have changed. */
void history_relink(struct history *history);

const struct predict_history *history_view(const struct history *history);

/* Names files by path, so any machine can merge it. Leaves out the oldest to stay within `most` bytes. */
GBytes *history_export(const struct history *history, size_t max);

/*
 * Takes the later of two uses, and none later than `now`. Fails with *why, having changed nothing:
 * -EPROTONOSUPPORT for a newer format, or -EINVAL.
 */
int history_merge(struct history *history, const void *data, size_t size, int64_t now, char **why);

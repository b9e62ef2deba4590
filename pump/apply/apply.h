/*
 * Carries out one change in the export: create, store, setattr, link, rename, exchange or remove. It first
 * checks that the files are as the client expects, which is how conflicts are detected. Blocks on the disk.
 */
#pragma once

#include "pump/apply/apply_context.h"

/*
 * The intent must already be in the intent log. Takes the tracker lock. Fails with:
 * - -ESTALE or CONTENT_DIFFERS if the export is not as the change expects;
 * - -ECANCELED if it depends on a change that failed;
 * - -EHOSTDOWN or -VOLUME_UNAVAILABLE if the export or the volume is away;
 * - CHANGE_INTERRUPTED if the volume failed part way, so that the change has to be recovered;
 * - or the file system's own error.
 */
int apply_change(struct device_state *device_state, const struct intent *intent);

/* The hidden name, in the destination folder, under which a change creates what O_TMPFILE cannot. */
struct temporary_name {
	char text[sizeof TEMPORARY_PREFIX + 32];
};
struct temporary_name temporary_name(const struct apply_context *apply);
void temporary_remove(const struct apply_context *apply);

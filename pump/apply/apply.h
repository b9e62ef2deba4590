/* Makes one change to the export, if all that it expects holds. */
#pragma once

#include "pump/apply/apply_context.h"

/*
 * The intent must be in the logbook. Takes the names lock. Fails with -ESTALE or -ECANCELED as scene_open
 * does, with -EHOSTDOWN, -VOLUME_UNAVAILABLE or CONTENT_DIFFERS, or with the desktop's own error. After
 * CHANGE_INTERRUPTED it may be partly made, and has to be recovered.
 */
int apply_change(struct workshop *shop, const struct intent *intent);

/* The name, in the folder at `to`, under which a change builds what it cannot build nameless. */
struct temporary_name {
	char text[sizeof TEMPORARY_PREFIX + 32];
};
struct temporary_name temporary_name(const struct scene *scene);
void temporary_remove(const struct scene *scene);

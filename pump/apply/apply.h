/* Makes one change to the export, if all that it expects holds. */
#pragma once

#include "pump/apply/apply_context.h"

/*
 * The intent must be in the logbook. Takes the names lock. Fails with -ESTALE or -ECANCELED as
 * apply_context_open does, with -EHOSTDOWN, -VOLUME_UNAVAILABLE or CONTENT_DIFFERS, or with the desktop's own
 * error. After CHANGE_INTERRUPTED it may be partly made, and has to be recovered.
 */
int apply_change(struct device_state *device_state, const struct intent *intent);

/* The name, in the folder at `to`, under which a change builds what it cannot build nameless. */
struct temporary_name {
	char text[sizeof TEMPORARY_PREFIX + 32];
};
struct temporary_name temporary_name(const struct apply_context *apply);
void temporary_remove(const struct apply_context *apply);

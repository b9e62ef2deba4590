/* Where a mount's files come from: a pump that invited us, or one that we start through ssh. */
#pragma once

#include "common/invitation.h"
#include "common/tunnel.h"

struct source {
	char *name; /* the same for every way to spell this source; shown to people, so with no token */
	struct invitation invitation; /* zeroed over ssh */
	char **ssh;		      /* the command that starts the far pump, or NULL */
};

/* One attempt to reach the pump. It stands for the tunnel, and for the ssh process behind one. */
struct dial;

/* A failure arrives as `closed`; -EKEYREJECTED and -ENOENT (no pump, or no folder) will not pass. */
struct dial *dial_start(struct loop *loop, const struct source *source, const struct identity *identity,
			const struct tunnel_events *events, void *context);
struct tunnel *dial_tunnel(struct dial *dial);

/* May be called from any of the events. None follows. */
void dial_free(struct dial *dial);

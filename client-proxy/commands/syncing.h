/* The commands about the link and the log: `sync`, `unmount`, `offline` and `online`; and their status. */
#pragma once

#include "client-proxy/writeback/sender.h"

struct syncing;

struct syncing *syncing_new(struct oplog *log, struct sender *sender, struct lister *lister,
			    struct control *control);
void syncing_free(struct syncing *syncing); /* after the control socket */

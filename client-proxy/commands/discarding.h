/* The mount's side of `discard`: see control/discard_messages.h. */
#pragma once

#include "client-proxy/writeback/oplog.h"

void discarding_serve(struct oplog *log, struct control *control);

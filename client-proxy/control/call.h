/* One connection to the control socket, as control.c sees it. Handlers use control.h. */
#pragma once

#include "client-proxy/control/control.h"

typedef void (*command_fn)(void *context, struct call *call);

/* Owns `socket`. The call keeps itself in `calls` while connected, and goes to `dispatch` once whole. */
void call_accept(struct loop *loop, int socket, GQueue *calls, command_fn dispatch, void *context);

const char *call_name(const struct call *call);

/* Writes what the socket takes, hangs up, and cancels the call if it is under way. */
void call_hang_up(struct call *call);

/* The mount's side of one connection to the control socket, for control.c. Command handlers use control.h. */
#pragma once

#include "client-proxy/control/control.h"

typedef void (*command_fn)(void *context, struct call *call);

/*
 * Takes ownership of `socket`. The call is listed in `calls` while it is connected, and is passed to
 * `dispatch` once its whole request has arrived.
 */
void call_accept(struct loop *loop, int socket, GQueue *calls, command_fn dispatch, void *context);

const char *call_name(const struct call *call);

/* Sends what output it can without blocking, closes the socket, and cancels the call if it is running. */
void call_hang_up(struct call *call);

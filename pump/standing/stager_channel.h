/*
 * Lets the thread of the standing orders use a stager, which belongs to the pump's main loop. They exchange
 * the messages of staging_protocol.h, as a client and its session do. Call it on the orders' thread.
 */
#pragma once

#include "pump/staging/stager.h"

struct stager_channel;

/* `body` is valid only during the call, which may close the channel. */
typedef void (*channel_fn)(void *context, uint8_t type, struct reader *body);

/* `host` is copied, without its `send` and `session`. `received` runs on `loop`. */
struct stager_channel *stager_channel_open(const struct stager_host *host, struct loop *loop,
					   channel_fn received, void *context);

/* Takes ownership of a message from tunnel_message. */
void stager_channel_send(struct stager_channel *channel, GByteArray *message);

/* Nothing more is received. It is freed once the main loop and then `loop` have run what was posted. */
void stager_channel_close(struct stager_channel *channel);

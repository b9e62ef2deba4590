/*
 * Shows desktop notifications, through org.freedesktop.Notifications on the user's session bus. A thread
 * does the talking, so a bus that hangs holds nothing up. Call it on the event loop.
 */
#pragma once

#include "common/base/loop.h"

enum { NOTIFICATION_TOPICS = 3 };

struct session_bus;

/* Returns NULL if the environment names no session bus. It never starts one. */
struct session_bus *session_bus_new(struct loop *loop);

/* Gives the notifications that are still on their way half a second. */
void session_bus_free(struct session_bus *bus);

/* Takes plain UTF-8 text. It replaces the last notification of this `topic`. A failure is only logged. */
void session_bus_notify(struct session_bus *bus, unsigned topic, const char *summary, const char *body);

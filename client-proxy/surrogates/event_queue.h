/* Holds the planner's events until the loop's turn ends, so that none comes from inside its own call. */
#pragma once

#include "client-proxy/surrogates/placement.h"

enum notice { NOTICE_STAGED, NOTICE_FAILED, NOTICE_LOST };

struct notices;

struct notices *notices_new(struct loop *loop);
void notices_free(struct notices *notices);
void notices_watch(struct notices *notices, const struct placement_events *events, void *context);

void notices_add(struct notices *notices, enum notice notice, uint64_t ino, int error);
void notices_room_changed(struct notices *notices);
void notices_ready(struct notices *notices);

/* Takes back what is still untold about a file. */
void notices_withdraw(struct notices *notices, uint64_t ino);

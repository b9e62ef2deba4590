/* The command `stage [--wait] [--to URL]`. */
#pragma once

#include "client-proxy/hoard/plans.h"

struct stage;

struct stage *stage_new(const struct staging_parts *parts, struct plans *plans);
void stage_command(struct stage *stage, struct call *call);

/* Fails the calls that wait. */
void stage_stop(struct stage *stage);
void stage_free(struct stage *stage);

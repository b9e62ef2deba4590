/* The command `trace`: one CSV row for each open, for as long as somebody listens. */
#pragma once

#include "client-proxy/hoard/staging.h"

struct trace;

struct trace *trace_new(struct db *db, struct control *control);

/* Ends the calls. */
void trace_stop(struct trace *trace);
void trace_free(struct trace *trace);

void trace_opened(struct trace *trace, uint64_t ino, int pid);
void trace_served(struct trace *trace, uint64_t ino, uint64_t size, enum tier tier, int64_t latency);

/* The command `trace`: one CSV row for each open, for as long as somebody listens. */
#include <inttypes.h>
#include <string.h>

#include "client-proxy/commands/internal.h"
#include "common/base/log.h"

enum { OPEN_SLOTS = 512 };

const char *const TIER_NAMES[TIERS] = {"cache", "surrogate", "pump"};

struct trace {
	struct db *db;
	GPtrArray *calls;
	struct {
		uint64_t ino;
		int pid;
	} opens[OPEN_SLOTS]; /* who opened a file last */
};

/* A spreadsheet would take a field that starts with one of "=+-@" for a formula. */
static char *csv_path(const char *path)
{
	g_autofree char *shown = printable(path);
	GString *field = g_string_new(strchr("=+-@ ", *shown) ? "./" : "");
	g_string_append(field, shown);
	if (strpbrk(shown, "\",")) {
		g_string_replace(field, "\"", "\"\"", 0);
		g_string_append_c(g_string_prepend_c(field, '"'), '"');
	}
	return g_string_free(field, FALSE);
}

static void on_opened(void *context, uint64_t ino, int pid)
{
	struct trace *trace = context;
	trace->opens[ino % OPEN_SLOTS].ino = ino;
	trace->opens[ino % OPEN_SLOTS].pid = pid;
}

static void on_served(void *context, uint64_t ino, uint64_t size, enum tier tier, int64_t latency)
{
	struct trace *trace = context;
	g_autofree char *path = trace->calls->len ? mirror_path(trace->db, ino) : NULL;
	if (!path)
		return;
	g_autofree char *field = csv_path(path);
	struct timespec time = clock_to_timespec(clock_wall() - latency);
	int pid = trace->opens[ino % OPEN_SLOTS].ino == ino ? trace->opens[ino % OPEN_SLOTS].pid : 0;
	for (guint i = 0; i < trace->calls->len; i++)
		call_print(trace->calls->pdata[i], "%" PRId64 ".%06ld,%s,%" PRIu64 ",%s,%" PRId64 ".%06d,%d",
			   (int64_t)time.tv_sec, (long)time.tv_nsec / 1000, field, size, TIER_NAMES[tier],
			   latency / SECOND, (int)(latency % SECOND / 1000), pid);
}

static void on_cancel(void *context, struct call *call)
{
	struct trace *trace = context;
	g_ptr_array_remove(trace->calls, call);
}

void command_trace(struct commands *commands, struct call *call)
{
	struct trace *trace = commands->trace;
	call_print(call, "time,path,size,source,latency,process");
	g_ptr_array_add(trace->calls, call);
	call_on_cancel(call, on_cancel, trace);
}

struct trace *trace_new(struct db *db, struct hoard *hoard)
{
	struct trace *trace = g_new0(struct trace, 1);
	trace->db = db;
	trace->calls = g_ptr_array_new();
	hoard_set_tracer(hoard, &(struct open_tracer){on_opened, on_served, trace});
	return trace;
}

void trace_stop(struct trace *trace)
{
	while (trace->calls->len)
		call_finish(g_ptr_array_steal_index_fast(trace->calls, 0));
}

void trace_free(struct trace *trace)
{
	g_ptr_array_unref(trace->calls);
	g_free(trace);
}

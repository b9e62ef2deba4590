/* The two sides of a conflict: for `status`, and with their text for the page's request `conflicts sides`. */
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "client-proxy/commands/internal.h"
#include "client-proxy/writeback/conflicts.h"
#include "client-proxy/writeback/view.h"

enum { PREVIEW_MAX = CHUNK_SIZE };

static const char *const SIDE_NAMES[] = {[KEEP_LAPTOP] = "laptop", [KEEP_DESKTOP] = "desktop"};

static json_t *describe_side(const struct oplog *log, uint64_t ino)
{
	struct attr attr;
	if (!ino || !view_attr(log, ino, &attr))
		return json_null();
	const char *type = S_ISREG(attr.mode) ? "file" : S_ISDIR(attr.mode) ? "folder" : "other";
	return json_pack("{ss sI sI}", "type", type, "bytes", (json_int_t)attr.size, "time",
			 (json_int_t)(attr.mtime / SECOND));
}

void describe_conflict_sides(const struct oplog *log, const struct conflict *conflict, json_t *into)
{
	for (enum conflict_side side = KEEP_LAPTOP; side <= KEEP_DESKTOP; side++)
		json_object_set_new(into, SIDE_NAMES[side],
				    describe_side(log, conflicts_side_ino(log, conflict, side)));
}

/* One request, which reads the laptop's side and then the desktop's. */
struct preview {
	const struct oplog *log;
	struct call *call;
	uint64_t inos[2];
	enum conflict_side side;
	json_t *answer;
};

/* NULL unless the bytes are text. Bytes that are not UTF-8 are replaced. */
static json_t *as_text(const struct file_slice *slice)
{
	if (slice->size && memchr(slice->data, 0, slice->size))
		return NULL;
	g_autofree char *text =
		g_utf8_make_valid(slice->size ? (const char *)slice->data : "", (gssize)slice->size);
	return json_string(text);
}

static void read_sides(struct preview *preview);

static void on_read(void *context, int error, const struct file_slice *slice)
{
	struct preview *preview = context;
	json_object_set_new(preview->answer, SIDE_NAMES[preview->side++],
			    json_pack("{so? sb so}", "text", error ? NULL : as_text(slice), "cut",
				      !error && slice->size == PREVIEW_MAX, "error",
				      json_name(error ? g_strerror(-error) : "")));
	read_sides(preview);
}

static void read_sides(struct preview *preview)
{
	for (struct attr attr; preview->side <= KEEP_DESKTOP; preview->side++) {
		uint64_t ino = preview->inos[preview->side];
		if (ino && view_attr(preview->log, ino, &attr) && S_ISREG(attr.mode)) {
			view_read(preview->log, ino, 0, PREVIEW_MAX, FETCH_URGENT, on_read, preview);
			return;
		}
	}
	char *text = json_dumps(preview->answer, JSON_COMPACT);
	call_print(preview->call, "%s", text);
	call_finish(preview->call);
	free(text);
	json_decref(preview->answer);
	g_free(preview);
}

void command_conflicts_sides(struct commands *commands, struct call *call)
{
	struct oplog *log = commands->parts.log;
	g_autoptr(GArray) conflicts = conflicts_load(log);
	const struct conflict *conflict = named_conflict(call, conflicts);
	if (!conflict)
		return;
	struct preview preview = {.log = log, .call = call, .side = KEEP_LAPTOP, .answer = json_object()};
	for (enum conflict_side side = KEEP_LAPTOP; side <= KEEP_DESKTOP; side++)
		preview.inos[side] = conflicts_side_ino(log, conflict, side);
	read_sides(g_memdup2(&preview, sizeof preview));
}

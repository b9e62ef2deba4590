#include "client-proxy/writeback/results.h"

#include <string.h>

#include "client-proxy/writeback/view.h"

enum { PATCHED_MOST = 512 }; /* chunks for one op; the rest are dropped, so as not to stall the mount */

/* Brings one cached chunk up to date, or drops it. */
static void patch_chunk(struct content *content, const struct op *op, uint64_t index, bool afford)
{
	const struct layer *layer = op->layer;
	struct chunk_key key = {op->ino, index};
	size_t length = chunk_length(layer->size, index), old_length = 0;
	uint64_t start = index * CHUNK_SIZE;
	struct extent needed = layer_shows(layer, (struct extent){start, start + length});
	g_autoptr(GBytes) old = afford && needed.end ? content_peek(content, key) : NULL;
	const void *old_data = old ? g_bytes_get_data(old, &old_length) : NULL;
	if (afford && length && start + old_length >= needed.end) {
		uint8_t *data = g_malloc0(length);
		g_autoptr(GBytes) bytes = g_bytes_new_take(data, length);
		if (old_data)
			memcpy(data, old_data, MIN(old_length, length));
		if (!layer_apply(layer, start, data, length)) {
			content_store(content, key, bytes);
			return;
		}
	}
	content_drop(content, op->ino, index, index + 1);
}

/* Of the chunks that the op touches, those past the `budget` are dropped. */
static void patch_cache(struct log *log, const struct op *op, uint64_t old_size, int budget)
{
	const struct layer *layer = op->layer;
	struct content *content = log->parts.content;
	if (layer->size - layer->keep + layer->bytes > 2 * cache_room(log->parts.cache))
		budget = 0;
	bool resized = layer->keep != old_size || layer->size != old_size;
	uint64_t tail = resized ? layer->keep / CHUNK_SIZE : UINT64_MAX, next = 0;
	for (unsigned i = 0; i < layer->extents->len; i++) {
		struct extent extent = g_array_index(layer->extents, struct extent, i);
		for (next = MAX(next, extent.start / CHUNK_SIZE); next < MIN(chunk_count(extent.end), tail);
		     next++)
			patch_chunk(content, op, next, budget-- > 0);
	}
	if (!resized)
		return;
	content_drop(content, op->ino, tail + 1, UINT64_MAX);
	do
		patch_chunk(content, op, tail, budget-- > 0);
	while (++tail < chunk_count(layer->size) && budget > 0);
}

/* The time of the change stays this laptop's, so that no program sees the file change when it arrives. */
static void settle_attr(struct log *log, const struct op *op, uint64_t ino, const struct attr *result,
			int64_t ctime)
{
	struct attr old, new = *result;
	if (!ino || !new.id || !new.nlink)
		return;
	mirror_attr(log->db, ino, &old);
	new.ctime = ctime;
	const struct layer *layer = ino == op->ino ? op->layer : NULL;
	bool surprise = S_ISREG(new.mode) && new.size != (layer ? layer->size : old.size);
	if (surprise)
		content_drop(log->parts.content, ino, 0, UINT64_MAX);
	else if (layer)
		patch_cache(log, op, op->kind == CHANGE_CREATE ? UINT64_MAX : old.size, PATCHED_MOST);
	mirror_own_attr(log->parts.mirror, ino, &new, layer || surprise);
	if (surprise)
		log->observer.node(log->observer.context, ino, true);
}

void settle_op(struct log *log, struct lister *lister, struct op *op, const struct result *result)
{
	struct mirror *mirror = log->parts.mirror;
	struct attr before, after;
	view_attr(log, op->ino, &before);
	settle_attr(log, op, op->ino, &result->subject, op->ctime);
	settle_attr(log, op, op->victim, &result->victim, op->ctime);
	settle_attr(log, op, op->from.folder, &result->from_folder, op->name_time);
	if (op->to.folder != op->from.folder)
		settle_attr(log, op, op->to.folder, &result->to_folder, op->name_time);
	if (op->to.folder && mirror_attr(log->db, op->ino, &after))
		mirror_own_entry(mirror, op->to.folder, op->to.name, op->ino);
	if (op->from.folder && mirror_child(log->db, op->from.folder, op->from.name) == op->ino)
		mirror_own_entry(mirror, op->from.folder, op->from.name, 0);
	if (op->kind == CHANGE_RENAME && S_ISDIR(op->mode) &&
	    volumes_of(log->parts.volumes, op->ino)->traits.flags & VOLUME_PATH_IDS) {
		mirror_update_path_ids(mirror, op->ino);
		lister_doubt(lister, op->ino);
	}
	if (op->kind == CHANGE_CREATE && S_ISDIR(op->mode))
		lister_made(lister, op->ino, op->to.folder);
	else if (S_ISDIR(op->mode) && op->flags & CHANGE_SET_MODE && lister_check(lister, op->ino, NULL))
		lister_doubt(lister, op->ino);

	op->version = result->subject.version;
	op->state = OP_SENT;
	log_detach(log, op);
	op->state = OP_APPLIED;
	log_attach(log, op);
	journal_mark_applied(log->journal, op);
	view_attr(log, op->ino, &after);
	if (before.mode != after.mode || before.mtime != after.mtime || before.nlink != after.nlink)
		log->observer.node(log->observer.context, op->ino, false);
}

void settle_again(struct log *log, struct op *op, const struct result *result)
{
	struct attr old, new = result->subject;
	if (new.version == op->version || !mirror_attr(log->db, op->ino, &old) ||
	    old.version != op->version || old.id != new.id || old.size != new.size || !new.nlink)
		return;
	new.ctime = old.ctime;
	op->version = new.version;
	mirror_own_attr(log->parts.mirror, op->ino, &new, op->layer);
}

void settle_torn(struct log *log, const struct op *op, const struct attr *left)
{
	struct attr old, new = *left;
	if (op->kind != CHANGE_STORE || op->state == OP_APPLIED || !mirror_attr(log->db, op->ino, &old) ||
	    old.id != new.id || !S_ISREG(new.mode) || !new.nlink || new.size < op->layer->keep)
		return;
	new.ctime = old.ctime;
	patch_cache(log, op, old.size, 0);
	mirror_own_attr(log->parts.mirror, op->ino, &new, true);
}

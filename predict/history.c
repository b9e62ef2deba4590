#include <stdlib.h>
#include <string.h>

#include "common/base/clock.h"
#include "predict/history_private.h"

/* Uses of a file that are nearer than this belong to one spell, and so do its successors. */
#define SPELL (30 * MINUTE)

static int compare_worth(const void *a, const void *b, G_GNUC_UNUSED void *unused)
{
	const struct record *first = a, *second = b;
	if (first->sweep != second->sweep)
		return first->sweep > second->sweep ? -1 : 1;
	return (first->time > second->time) - (first->time < second->time);
}

static size_t bytes_of(const struct record *record)
{
	return strlen(record->path) + record->stamp_count * sizeof(struct stamp);
}

static void free_record(void *data)
{
	struct record *record = data;
	g_free(record->path);
	g_free(record->stamps);
	g_free(record);
}

/* A file with several names belongs to the record that claimed it last. */
static void link_record(struct history *history, struct record *record, uint64_t id)
{
	if (record->id == id)
		return;
	g_hash_table_remove(history->by_id, &record->id);
	struct record *rival = g_hash_table_lookup(history->by_id, &id);
	if (rival) {
		g_hash_table_remove(history->by_id, &id);
		rival->id = 0;
	}
	record->id = id;
	if (id)
		g_hash_table_insert(history->by_id, &record->id, record);
}

static void forget(struct history *history, struct record *record)
{
	link_record(history, record, 0);
	history->bytes -= bytes_of(record);
	g_hash_table_remove(history->by_path, record->path);
	g_sequence_remove(record->place);
}

void history_trim(struct history *history)
{
	while (g_hash_table_size(history->by_path) > HISTORY_FILES_MAX || history->bytes > HISTORY_BYTES_MAX)
		forget(history, g_sequence_get(g_sequence_get_begin_iter(history->records)));
}

static void stamp(struct history *history, struct record *record, const struct stamp *new)
{
	for (unsigned i = 0; i < record->stamp_count; i++)
		if (record->stamps[i].role == new->role) {
			record->stamps[i].time = MAX(record->stamps[i].time, new->time);
			return;
		}
	record->stamps = g_renew(struct stamp, record->stamps, record->stamp_count + 1);
	record->stamps[record->stamp_count++] = *new;
	history->bytes += sizeof *new;
}

struct record *history_fold(struct history *history, const struct record *use)
{
	struct record *record = g_hash_table_lookup(history->by_path, use->path);
	if (!record) {
		record = g_new(struct record, 1);
		*record = (struct record){.path = g_strdup(use->path), .sweep = use->sweep};
		record->place = g_sequence_append(history->records, record);
		g_hash_table_insert(history->by_path, record->path, record);
		history->bytes += bytes_of(record);
	}
	if (use->sweep && !record->sweep)
		return record;
	if (!record->sweep && use->time - record->time > SPELL)
		record->before = record->time;
	record->before = MAX(record->before, use->before);
	record->time = MAX(record->time, use->time);
	record->sweep = MIN(record->sweep, use->sweep);
	for (unsigned i = 0; i < use->stamp_count; i++)
		stamp(history, record, &use->stamps[i]);
	g_sequence_sort_changed(record->place, compare_worth, NULL);
	return record;
}

void history_add(struct history *history, uint64_t id, int64_t time, uint32_t sweep)
{
	const struct record *known = g_hash_table_lookup(history->by_id, &id);
	g_autofree char *path = known ? NULL : history->catalogue->path(history->catalogue->self, id);
	struct stamp stamps[HISTORY_ROLES_MAX];
	struct record use = {
		.path = known ? known->path : path, .time = time, .sweep = sweep, .stamps = stamps};
	if (!use.path)
		return;
	for (guint role = 0; role < history->roles->len; role++)
		if (history->active[role])
			stamps[use.stamp_count++] = (struct stamp){time, role};
	link_record(history, history_fold(history, &use), id);
	history_trim(history);
}

/* The name comes first, because editors save by putting a new file in the old one's place. */
static void relink(struct history *history, struct record *record)
{
	const struct predict_catalogue *catalogue = history->catalogue;
	uint64_t id = catalogue->resolve(catalogue->self, record->path);
	g_autofree char *moved_to = id || !record->id ? NULL : catalogue->path(catalogue->self, record->id);
	if (!moved_to || !strcmp(moved_to, record->path)) {
		link_record(history, record, moved_to ? record->id : id);
		return;
	}
	struct record use = *record;
	use.path = moved_to;
	link_record(history, history_fold(history, &use), use.id);
	forget(history, record);
}

void history_relink(struct history *history)
{
	GList *records = g_hash_table_get_values(history->by_path);
	for (GList *each = records; each; each = each->next)
		relink(history, each->data);
	g_list_free(records);
	history_trim(history);
}

int history_role(struct history *history, const char *name)
{
	guint number;
	if (g_ptr_array_find_with_equal_func(history->roles, name, g_str_equal, &number))
		return (int)number;
	if (history->roles->len == HISTORY_ROLES_MAX)
		return -1;
	g_ptr_array_add(history->roles, g_strdup(name));
	return (int)history->roles->len - 1;
}

void history_set_roles(struct history *history, const char *const *names)
{
	memset(history->active, 0, sizeof history->active);
	for (; *names; names++) {
		int role = history_role(history, *names);
		if (role >= 0)
			history->active[role] = true;
	}
}

static bool last(void *self, uint64_t id, struct predict_use *use)
{
	const struct history *history = self;
	const struct record *record = g_hash_table_lookup(history->by_id, &id);
	if (record)
		*use = (struct predict_use){id, record->time, record->sweep};
	return record;
}

static int compare_uses(const void *a, const void *b)
{
	const struct predict_use *first = a, *second = b;
	if (first->sweep != second->sweep)
		return first->sweep < second->sweep ? -1 : 1;
	return (first->time < second->time) - (first->time > second->time);
}

static bool latest(void *self, predict_visit_use visit, void *context)
{
	const struct history *history = self;
	g_autoptr(GArray) uses = g_array_new(FALSE, FALSE, sizeof(struct predict_use));
	for (GSequenceIter *at = g_sequence_get_end_iter(history->records); !g_sequence_iter_is_begin(at);) {
		const struct record *record = g_sequence_get(at = g_sequence_iter_prev(at));
		struct predict_use use = {record->id, -1, record->sweep};
		for (unsigned i = 0; i < record->stamp_count; i++)
			if (history->active[record->stamps[i].role])
				use.time = MAX(use.time, record->stamps[i].time);
		if (use.id && use.time >= 0)
			g_array_append_val(uses, use);
	}
	g_array_sort(uses, compare_uses);
	for (guint i = 0; i < uses->len; i++)
		if (!visit(context, &g_array_index(uses, struct predict_use, i)))
			return false;
	return true;
}

/* The list by time is its own record of what followed what: files used again have left their place. */
static bool successors(void *self, uint64_t id, int64_t now, predict_visit_use visit, void *context)
{
	const struct history *history = self;
	const struct record *record = g_hash_table_lookup(history->by_id, &id);
	if (!record || record->sweep)
		return true;
	struct record then = {.time = now - record->time < SPELL && record->before ? record->before
										   : record->time};
	GSequenceIter *at = g_sequence_search(history->records, &then, compare_worth, NULL);
	for (; !g_sequence_iter_is_end(at); at = g_sequence_iter_next(at)) {
		const struct record *next = g_sequence_get(at);
		if (next->time - then.time > SPELL)
			break;
		if (next->id && !visit(context, &(struct predict_use){next->id, next->time, 0}))
			return false;
	}
	return true;
}

const struct predict_history *history_view(const struct history *history)
{
	return &history->view;
}

struct history *history_new(const struct predict_catalogue *catalogue)
{
	struct history *history = g_new0(struct history, 1);
	history->view = (struct predict_history){history, last, latest, successors};
	history->catalogue = catalogue;
	history->records = g_sequence_new(free_record);
	history->by_path = g_hash_table_new(g_str_hash, g_str_equal);
	history->by_id = g_hash_table_new(g_int64_hash, g_int64_equal);
	history->roles = g_ptr_array_new_with_free_func(g_free);
	return history;
}

void history_free(struct history *history)
{
	g_hash_table_unref(history->by_id);
	g_hash_table_unref(history->by_path);
	g_sequence_free(history->records);
	g_ptr_array_unref(history->roles);
	g_free(history);
}

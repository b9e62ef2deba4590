#include "client-proxy/commands/places.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/writeback/view.h"
#include "common/base/log.h"

enum { COUNTED_MAX = 100000 };

/* A command whose paths are being looked up. */
struct errand {
	struct places *places;
	struct call *call;
	void (*act)(struct errand *errand, const char *shown, uint64_t ino);
	task_fn finish;
	const char *const *next;
};

static int resolve(struct errand *errand, const char *path, uint64_t *ino)
{
	struct places *places = errand->places;
	g_auto(GStrv) names = g_strsplit(path, "/", -1);
	*ino = ROOT_INO;
	for (char **name = names; *name; name++) {
		int error = lister_check(places->lister, *ino, NULL);
		if (error)
			return error;
		if (!(*ino = view_child(places->log, *ino, *name, VIEW_ALL)))
			return -ENOENT;
	}
	return 0;
}

static void run_errand(void *context)
{
	struct errand *errand = context;
	for (uint64_t ino; *errand->next; errand->next++) {
		int error = resolve(errand, *errand->next, &ino);
		if (error == -EAGAIN) {
			lister_fetch(errand->places->lister, ino, run_errand, errand);
			return;
		}
		g_autofree char *shown = printable(**errand->next ? *errand->next : ".");
		if (error) {
			call_fail(errand->call, "%s: %s", shown,
				  error == -EHOSTUNREACH
					  ? "its folder was never listed, and the desktop is out of reach"
					  : g_strerror(-error));
			g_free(errand);
			return;
		}
		errand->act(errand, shown, ino);
	}
	errand->finish(errand);
}

static void start_errand(struct errand errand)
{
	errand.next = call_operands(errand.call);
	run_errand(g_memdup2(&errand, sizeof errand));
}

static bool push_ino(void *stack, G_GNUC_UNUSED const char *name, uint64_t ino)
{
	g_array_append_val((GArray *)stack, ino);
	return true;
}

/* Takes the next regular file from a walk that began with one node on `stack`, or returns 0. */
static uint64_t next_file(const struct oplog *log, GArray *stack, struct attr *attr)
{
	while (stack->len) {
		uint64_t ino = g_array_index(stack, uint64_t, stack->len - 1);
		g_array_set_size(stack, stack->len - 1);
		if (view_attr(log, ino, attr) && S_ISREG(attr->mode))
			return ino;
		if (S_ISDIR(attr->mode))
			view_list(log, ino, VIEW_ALL, push_ino, stack);
	}
	return 0;
}

static GArray *walk_from(uint64_t ino)
{
	return g_array_append_val(g_array_new(false, false, sizeof ino), ino);
}

enum { UNSENT, CACHED, PARTLY_CACHED, STAGED, PARTLY_STAGED, FAR, PLACES };
static const char *const PLACE_WORDS[PLACES] = {"unsent", "cached",	   "partly cached",
						"staged", "partly staged", "only on the desktop"};

static void locate(struct places *places, uint64_t ino, const struct attr *attr, unsigned counts[PLACES])
{
	const struct node_ops *node_ops = oplog_node_ops(places->log, ino);
	bool unsent = node_ops && node_ops->ops.head;
	uint64_t size = S_ISREG(attr->mode) ? attr->size : 0;
	uint64_t cached = content_cached(places->log->parts.content, ino),
		 staged = pool_staged(places->pool, ino);
	counts[UNSENT] += unsent;
	if (unsent)
		return;
	counts[cached >= size ? CACHED : PARTLY_CACHED] += cached || !size;
	counts[staged >= size ? STAGED : PARTLY_STAGED] += staged > 0;
	counts[FAR] += size && !cached && !staged;
}

static void tell_where(struct errand *errand, const char *shown, uint64_t ino)
{
	struct attr attr;
	unsigned counts[PLACES] = {0}, files = 0;
	view_attr(errand->places->log, ino, &attr);
	bool is_folder = S_ISDIR(attr.mode);
	g_autoptr(GArray) stack = walk_from(ino);
	if (!is_folder)
		locate(errand->places, ino, &attr, counts);
	for (; is_folder && files < COUNTED_MAX && (ino = next_file(errand->places->log, stack, &attr));
	     files++)
		locate(errand->places, ino, &attr, counts);

	g_autoptr(GString) line = g_string_new("");
	if (is_folder)
		g_string_printf(line, "%s%u file%s", files == COUNTED_MAX ? "the first " : "", files,
				files == 1 ? "" : "s");
	for (int place = 0; place < PLACES; place++) {
		if (counts[place] && is_folder)
			g_string_append_printf(line, ", %u %s", counts[place], PLACE_WORDS[place]);
		else if (counts[place])
			g_string_append_printf(line, "%s%s", line->len ? ", " : "", PLACE_WORDS[place]);
	}
	call_print(errand->call, "%s: %s", shown, line->str);
}

static void finish_where(void *context)
{
	g_autofree struct errand *errand = context;
	call_finish(errand->call);
}

static void where(void *places, struct call *call)
{
	start_errand((struct errand){places, call, tell_where, finish_where, NULL});
}

static void evict_file(struct places *places, uint64_t ino)
{
	content_evict(places->log->parts.content, ino);
	fs_drop_pages(places->fs, ino);
}

static void evict_below(struct errand *errand, G_GNUC_UNUSED const char *shown, uint64_t ino)
{
	g_autoptr(GArray) stack = walk_from(ino);
	if (ino == ROOT_INO)
		evict_file(errand->places, 0);
	for (struct attr attr; ino != ROOT_INO && (ino = next_file(errand->places->log, stack, &attr));)
		evict_file(errand->places, ino);
}

static void await_kernel(void *context)
{
	g_autofree struct errand *errand = context;
	fs_flush(errand->places->fs, errand->call);
}

static void finish_evict(void *context)
{
	struct errand *errand = context;
	cache_flush(errand->places->log->parts.cache, await_kernel, errand);
}

static void evict(void *places, struct call *call)
{
	if (!*call_operands(call))
		evict_file(places, 0);
	start_errand((struct errand){places, call, evict_below, finish_evict, NULL});
}

void places_serve(struct places *places, struct control *control)
{
	control_add(control, "where", where, places);
	control_add(control, "evict", evict, places);
}

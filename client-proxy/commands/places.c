/* The commands about where files' data is: `where` and `evict`. */
#include <errno.h>

#include "client-proxy/commands/internal.h"
#include "client-proxy/commands/lookup.h"
#include "client-proxy/hoard/prefetch_scheduler.h"
#include "client-proxy/metadata/validity.h"
#include "client-proxy/writeback/unsent.h"
#include "client-proxy/writeback/view.h"

enum { COUNTED_MAX = 100000 };

/* A command whose paths are being looked up. */
struct path_command {
	struct commands *commands;
	struct call *call;
	void (*act)(struct path_command *command, const char *shown, uint64_t ino);
	task_fn finish;
	const char *const *next;
};

static int resolve(struct path_command *command, const char *path, uint64_t *ino)
{
	struct commands *commands = command->commands;
	g_auto(GStrv) names = g_strsplit(path, "/", -1);
	*ino = ROOT_INO;
	for (char **name = names; *name; name++) {
		int error = lister_check(commands->parts.lister, *ino, NULL);
		if (error)
			return error;
		if (!(*ino = view_child(commands->parts.log, *ino, *name, VIEW_ALL)))
			return -ENOENT;
	}
	return 0;
}

static void run_command(void *context)
{
	struct path_command *command = context;
	for (uint64_t ino; *command->next; command->next++) {
		int error = resolve(command, *command->next, &ino);
		if (error == -EAGAIN) {
			lister_fetch(command->commands->parts.lister, ino, run_command, command);
			return;
		}
		g_autofree char *shown = path_shown(*command->next);
		if (error) {
			call_fail(command->call, "%s: %s", shown,
				  error == -EHOSTUNREACH
					  ? "its folder was never listed, and the desktop is out of reach"
					  : g_strerror(-error));
			g_free(command);
			return;
		}
		command->act(command, shown, ino);
	}
	command->finish(command);
}

static void start_command(struct path_command command)
{
	command.next = call_operands(command.call);
	run_command(g_memdup2(&command, sizeof command));
}

static bool push_ino(void *stack, G_GNUC_UNUSED const char *name, uint64_t ino)
{
	g_array_append_val((GArray *)stack, ino);
	return true;
}

/* Takes the next regular file from a walk that began with one node on `stack`, or returns 0. Sets
 * *any_unlisted if it passes a folder whose entries are not known. */
static uint64_t next_file(const struct commands *commands, GArray *stack, struct attr *attr,
			  bool *any_unlisted)
{
	const struct oplog *log = commands->parts.log;
	while (stack->len) {
		uint64_t ino = g_array_index(stack, uint64_t, stack->len - 1);
		g_array_set_size(stack, stack->len - 1);
		if (view_attr(log, ino, attr) && S_ISREG(attr->mode))
			return ino;
		if (!S_ISDIR(attr->mode))
			continue;
		struct validity validity;
		*any_unlisted |= validity_get(commands->parts.db, ino, &validity) && !validity.listed;
		view_list(log, ino, VIEW_ALL, push_ino, stack);
	}
	return 0;
}

static GArray *walk_from(uint64_t ino)
{
	return g_array_append_val(g_array_new(false, false, sizeof ino), ino);
}

enum { UNSENT, CACHED, PARTLY_CACHED, STAGED, PARTLY_STAGED, DESKTOP_ONLY, PLACES };
static const char *const PLACE_WORDS[PLACES] = {"unsent", "cached",	   "partly cached",
						"staged", "partly staged", "only on the desktop"};

static void locate(struct commands *commands, uint64_t ino, const struct attr *attr, unsigned counts[PLACES])
{
	bool unsent = unsent_has_changes(commands->parts.log, ino);
	uint64_t size = S_ISREG(attr->mode) ? attr->size : 0;
	uint64_t cached = content_cached(commands->parts.content, ino),
		 staged = pool_staged(commands->parts.pool, ino);
	counts[UNSENT] += unsent;
	if (unsent)
		return;
	counts[cached >= size ? CACHED : PARTLY_CACHED] += cached || !size;
	counts[staged >= size ? STAGED : PARTLY_STAGED] += staged > 0;
	counts[DESKTOP_ONLY] += size && !cached && !staged;
}

static void print_where(struct path_command *command, const char *shown, uint64_t ino)
{
	struct attr attr;
	unsigned counts[PLACES] = {0}, files = 0;
	view_attr(command->commands->parts.log, ino, &attr);
	bool is_folder = S_ISDIR(attr.mode), any_unlisted = false;
	g_autoptr(GArray) stack = walk_from(ino);
	if (!is_folder)
		locate(command->commands, ino, &attr, counts);
	for (; is_folder && files < COUNTED_MAX &&
	       (ino = next_file(command->commands, stack, &attr, &any_unlisted));
	     files++)
		locate(command->commands, ino, &attr, counts);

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
	call_print(command->call, "%s: %s%s", shown, line->str,
		   any_unlisted ? "; some folders are not listed yet" : "");
}

static void finish_where(void *context)
{
	g_autofree struct path_command *command = context;
	call_finish(command->call);
}

void command_where(struct commands *commands, struct call *call)
{
	start_command((struct path_command){commands, call, print_where, finish_where, NULL});
}

static void evict_file(struct commands *commands, uint64_t ino)
{
	prefetch_scheduler_evicting(commands->hoard.prefetch, ino);
	content_evict(commands->parts.content, ino);
	fs_drop_pages(commands->parts.fs, ino);
}

static void evict_below(struct path_command *command, G_GNUC_UNUSED const char *shown, uint64_t ino)
{
	g_autoptr(GArray) stack = walk_from(ino);
	if (ino == ROOT_INO)
		evict_file(command->commands, 0);
	for (struct attr attr;
	     ino != ROOT_INO && (ino = next_file(command->commands, stack, &attr, &(bool){false}));)
		evict_file(command->commands, ino);
}

static void await_kernel(void *context)
{
	g_autofree struct path_command *command = context;
	finish_after_kernel(command->commands, command->call);
}

static void finish_evict(void *context)
{
	struct path_command *command = context;
	cache_flush(command->commands->parts.cache, await_kernel, command);
}

void command_evict(struct commands *commands, struct call *call)
{
	if (!*call_operands(call))
		evict_file(commands, 0);
	start_command((struct path_command){commands, call, evict_below, finish_evict, NULL});
}

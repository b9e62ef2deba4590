#include "client-proxy/commands/lookup.h"

#include <errno.h>

#include "client-proxy/metadata/path_walk.h"
#include "common/base/log.h"

enum { BATCH_SIZE = 128 };

struct path_query {
	struct lookup *lookup;
	int *error;
};

struct lookup {
	struct lookups *lookups;
	struct call *call; /* NULL once cancelled */
	char **paths;
	int *errors;
	guint asked, pending;
	struct path_query queries[BATCH_SIZE];
	struct timer timer;
	lookup_fn done;
	void *context;
};

struct lookups {
	struct loop *loop;
	struct db *db;
	struct lister *lister;
	GPtrArray *all;
};

static void free_lookup(void *data)
{
	struct lookup *lookup = data;
	timer_stop(&lookup->timer);
	g_strfreev(lookup->paths);
	g_free(lookup->errors);
	g_free(lookup);
}

static void resolve_batch(void *context);

static void on_found(void *context, int error, G_GNUC_UNUSED uint64_t ino)
{
	const struct path_query *query = context;
	struct lookup *lookup = query->lookup;
	*query->error = error;
	if (!--lookup->pending)
		timer_start(&lookup->timer, lookup->lookups->loop, 0, resolve_batch, lookup);
}

static void resolve_batch(void *context)
{
	struct lookup *lookup = context;
	guint first = lookup->asked;
	while (lookup->call && lookup->paths[lookup->asked] && lookup->asked - first < BATCH_SIZE)
		lookup->asked++;
	lookup->pending = lookup->asked - first;
	if (!lookup->pending) {
		if (lookup->call)
			lookup->done(lookup->context, lookup->call, lookup->errors);
		g_ptr_array_remove_fast(lookup->lookups->all, lookup);
		return;
	}
	for (guint i = first; i < lookup->asked; i++) {
		struct path_query *query = &lookup->queries[i - first];
		*query = (struct path_query){lookup, &lookup->errors[i]};
		path_walk_start(lookup->lookups->lister, lookup->lookups->db, lookup->paths[i], on_found,
				query);
	}
}

static void on_cancel(void *context, G_GNUC_UNUSED struct call *call)
{
	struct lookup *lookup = context;
	lookup->call = NULL;
}

void lookups_start(struct lookups *lookups, struct call *call, const char *const *paths, lookup_fn done,
		   void *context)
{
	for (const char *const *path = paths; *path; path++)
		if (!path_is_valid(*path)) {
			g_autofree char *shown = path_shown(*path);
			call_fail(call, "%s is not a path inside the mount", shown);
			return;
		}
	struct lookup *lookup = g_new(struct lookup, 1);
	*lookup = (struct lookup){.lookups = lookups,
				  .call = call,
				  .paths = g_strdupv((char **)paths),
				  .errors = g_new0(int, g_strv_length((char **)paths) + 1),
				  .done = done,
				  .context = context};
	g_ptr_array_add(lookups->all, lookup);
	call_on_cancel(call, on_cancel, lookup);
	resolve_batch(lookup);
}

bool lookup_allows(int error)
{
	return !error || error == -EHOSTUNREACH || error == -EHOSTDOWN;
}

const char *lookup_error_text(int error)
{
	return error == -EACCES ? "lies in a folder that the desktop may not read"
				: "does not exist on the desktop";
}

bool lookup_refuse(struct call *call, const char *const *paths, const int *errors)
{
	for (size_t i = 0; paths[i]; i++)
		if (!lookup_allows(errors[i])) {
			g_autofree char *shown = path_shown(paths[i]);
			call_fail(call, "%s %s; check the path, or run 'stagefs sync' first if it is new",
				  shown, lookup_error_text(errors[i]));
			return true;
		}
	return false;
}

char *path_shown(const char *path)
{
	return printable(*path ? path : ".");
}

struct lookups *lookups_new(struct loop *loop, struct db *db, struct lister *lister)
{
	struct lookups *lookups = g_new(struct lookups, 1);
	*lookups = (struct lookups){loop, db, lister, g_ptr_array_new_with_free_func(free_lookup)};
	return lookups;
}

void lookups_free(struct lookups *lookups)
{
	g_ptr_array_unref(lookups->all);
	g_free(lookups);
}

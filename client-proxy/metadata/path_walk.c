#include "client-proxy/metadata/path_walk.h"

#include <errno.h>

struct path_walk {
	struct lister *lister;
	struct db *db;
	char **names, **next;
	uint64_t ino;
	void (*found)(void *context, int error, uint64_t ino);
	void *context;
};

static void continue_walk(void *context)
{
	struct path_walk *walk = context;
	struct db *db = walk->db;
	int error = 0;
	for (struct attr attr; !error && *walk->next; walk->next++) {
		mirror_attr(db, walk->ino, &attr);
		error = S_ISDIR(attr.mode) ? lister_check(walk->lister, walk->ino, NULL) : -ENOTDIR;
		if (error == -EAGAIN) {
			lister_fetch(walk->lister, walk->ino, continue_walk, walk);
			return;
		}
		if (!error && !(walk->ino = mirror_child(db, walk->ino, *walk->next)))
			error = -ENOENT;
	}
	walk->found(walk->context, error, error ? 0 : walk->ino);
	g_strfreev(walk->names);
	g_free(walk);
}

void path_walk_start(struct lister *lister, struct db *db, const char *path,
		     void (*found)(void *context, int error, uint64_t ino), void *context)
{
	struct path_walk *walk = g_new(struct path_walk, 1);
	char **names = g_strsplit(path, "/", -1);
	*walk = (struct path_walk){lister, db, names, names, ROOT_INO, found, context};
	continue_walk(walk);
}

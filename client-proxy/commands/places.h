/* The commands about where files' data is: `where` and `evict`. */
#pragma once

#include "client-proxy/fuse/fs.h"

struct places {
	struct oplog *log;
	struct lister *lister;
	struct pool *pool;
	struct fs *fs;
};

/* `places` outlives `control`. */
void places_serve(struct places *places, struct control *control);

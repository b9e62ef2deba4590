/* Decides what the surrogates should hold and what stays on the laptop, from roles, pins and use. */
#pragma once

#include "client-proxy/cache/content.h"
#include "client-proxy/metadata/lister.h"
#include "client-proxy/surrogates/pool.h"

struct staging;

struct staging_parts {
	struct loop *loop;
	const char *state;   /* the state folder */
	const char *db_path; /* for db_open_reader */
	struct db *db;	     /* holds the mirror and STAGING_SCHEMA's tables */
	struct mirror *mirror;
	struct lister *lister;
	struct link *link;
	struct content *content;
	struct pool *pool;
	struct settings *settings;
};

extern const char STAGING_SCHEMA[];

/* Fails with *why. */
int staging_new(const struct staging_parts *parts, struct staging **staging, char **why);

/* Saves the history, sends it to the pump if the link is up, and then calls `done`. */
void staging_hand_over(struct staging *staging, task_fn done, void *context);

/* Comes after everything that could still call back into it has stopped. */
void staging_free(struct staging *staging);

/* The parts that the user's commands act on. They last until staging_free. */
struct staging_modules {
	struct roles *roles;
	struct pins *pins;
	struct plans *plans;
	const struct statistics *statistics;
};
struct staging_modules staging_modules(const struct staging *staging);

/* Loads the predictors again if a plug-in's file has changed. Fails with *why, and keeps the old ones. */
int staging_reload_plugins(struct staging *staging, char **why);

/* Is passed every staging_opened and staging_served. Set it before the first of those. */
struct open_tracer {
	void (*opened)(void *context, uint64_t ino, int pid);
	void (*served)(void *context, uint64_t ino, uint64_t size, enum tier tier, int64_t latency);
	void *context;
};
void staging_set_tracer(struct staging *staging, const struct open_tracer *tracer);

/* A regular file of the mirror was opened by process `pid`. This is on the hot path of every open. */
void staging_opened(struct staging *staging, uint64_t ino, uint64_t size, int pid);

/* That open's first read was answered; or, with TIER_CACHE and 0, it ended without one reaching us. */
void staging_served(struct staging *staging, uint64_t ino, uint64_t size, enum tier tier, int64_t latency);

/* A reader got so many bytes of the file, which first came from `tier`. Read-ahead counts once read. */
void staging_read(struct staging *staging, uint64_t ino, enum tier tier, uint64_t bytes);

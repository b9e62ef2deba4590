/* Decides what the surrogates should hold and what stays on the laptop, from roles, pins and use. */
#pragma once

#include "client-proxy/cache/content.h"
#include "client-proxy/metadata/lister.h"
#include "client-proxy/surrogates/pool.h"

struct hoard;

struct hoard_parts {
	struct loop *loop;
	const char *state;   /* the state folder */
	const char *db_path; /* for db_open_reader */
	struct db *db;	     /* holds the mirror and HOARD_SCHEMA's tables */
	struct mirror *mirror;
	struct lister *lister;
	struct link *link;
	struct content *content;
	struct pool *pool;
	struct settings *settings;
};

extern const char HOARD_SCHEMA[];

/* Fails with *why. */
int hoard_new(const struct hoard_parts *parts, struct hoard **hoard, char **why);

/* Saves the history, sends it to the pump if the link is up, and then calls `done`. */
void hoard_finish(struct hoard *hoard, task_fn done, void *context);

/* Comes after everything that could still call back into it has stopped. */
void hoard_free(struct hoard *hoard);

/* The parts that the user's commands act on. They last until hoard_free. */
struct hoard_modules {
	struct roles *roles;
	struct pins *pins;
	struct plan_scheduler *scheduler;
	const struct statistics *statistics;
};
struct hoard_modules hoard_modules(const struct hoard *hoard);

/* Loads the predictors again if a plug-in's file has changed. Fails with *why, and keeps the old ones. */
int hoard_reload_plugins(struct hoard *hoard, char **why);

/* Is passed every hoard_opened and hoard_served. Set it before the first of those. */
struct open_tracer {
	void (*opened)(void *context, uint64_t ino, int pid);
	void (*served)(void *context, uint64_t ino, uint64_t size, enum tier tier, int64_t latency);
	void *context;
};
void hoard_set_tracer(struct hoard *hoard, const struct open_tracer *tracer);

/* A regular file of the mirror was opened by process `pid`. This is on the hot path of every open. */
void hoard_opened(struct hoard *hoard, uint64_t ino, uint64_t size, int pid);

/* That open's first read was answered; or, with TIER_CACHE and 0, it ended without one reaching us. */
void hoard_served(struct hoard *hoard, uint64_t ino, uint64_t size, enum tier tier, int64_t latency);

/* A reader got so many bytes of the file, which first came from `tier`. Read-ahead counts once read. */
void hoard_read(struct hoard *hoard, uint64_t ino, enum tier tier, uint64_t bytes);

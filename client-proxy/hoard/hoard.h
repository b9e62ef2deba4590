/*
 * Hoarding: decides which files to stage on the surrogates and which to prefetch and pin in the laptop's
 * cache.
 *
 * This is the folder's entry point. It creates the other modules and passes opens, reads and settings to
 * them. To stage a file, plan_scheduler.h decides when to plan, planner_thread.h ranks the files from the
 * roles and the history, and executor.h sends the result to the pool of surrogates. prefetch_scheduler.h
 * fills the laptop's cache from the same predictors. Pinning is separate, in pins.h.
 *
 * Call everything on the event loop's thread.
 */
#pragma once

#include "client-proxy/cache/content.h"
#include "client-proxy/metadata/lister.h"
#include "client-proxy/surrogates/pool.h"

struct hoard;

/* All borrowed. They must outlive the hoard. */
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
	struct cache *cache;
	struct volumes *volumes;
};

extern const char HOARD_SCHEMA[];

/* Loads the predictors and the history, and starts the planner thread. Returns 0, or an error with *why. */
int hoard_new(const struct hoard_parts *parts, struct hoard **hoard, char **why);

/*
 * Call at unmount. Stops staging and pinning, saves the history, sends it to the pump if the link is up, and
 * then calls `done`.
 */
void hoard_finish(struct hoard *hoard, task_fn done, void *context);

/* Waits for the planner thread. First stop everything that could still call into the hoard. */
void hoard_free(struct hoard *hoard);

/* The modules that the user's commands act on. They are valid until hoard_free. */
struct hoard_modules {
	struct roles *roles;
	struct pins *pins;
	struct plan_scheduler *scheduler;
	const struct statistics *statistics;
	struct prefetch_scheduler *prefetch;
};
struct hoard_modules hoard_modules(const struct hoard *hoard);

/* Loads the predictors again if a plug-in's file has changed. Fails with *why, and keeps the old ones. */
int hoard_reload_plugins(struct hoard *hoard, char **why);

/* Receives a copy of every hoard_opened and hoard_served. Set it before either is first called. */
struct open_tracer {
	void (*opened)(void *context, uint64_t ino, int pid);
	void (*served)(void *context, uint64_t ino, uint64_t size, enum tier tier, int64_t latency);
	void *context;
};
void hoard_set_tracer(struct hoard *hoard, const struct open_tracer *tracer);

/* Call when process `pid` opens a regular file of the mirror. It runs on every open, so it must be cheap. */
void hoard_opened(struct hoard *hoard, uint64_t ino, uint64_t size, int pid);

/*
 * Call when the first read of that open has been answered from `tier`. If the file was closed and no read
 * reached us, call it with TIER_CACHE and a latency of 0.
 */
void hoard_served(struct hoard *hoard, uint64_t ino, uint64_t size, enum tier tier, int64_t latency);

/* Call before each read of a file of `size` bytes. */
void hoard_reading(struct hoard *hoard, uint64_t ino, uint64_t size, uint64_t offset);

/*
 * Counts `bytes` returned to a reader. `tier` is where they were first fetched from. Data that was read ahead
 * counts only when it is read.
 */
void hoard_read(struct hoard *hoard, uint64_t ino, enum tier tier, uint64_t bytes);

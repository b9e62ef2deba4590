/*
 * The commands that a running mount serves. The table in dispatch.c leads from a command's name to its
 * handler. Handlers check operands, call the modules below, and turn their answers into text or JSON.
 */
#pragma once

#include "client-proxy/control/control.h"
#include "client-proxy/fuse/fs.h"

struct commands;

/* What the handlers use. Everything is borrowed. */
struct commands_parts {
	const char *source, *mountpoint, *state; /* as `status` shows them */
	struct loop *loop;
	struct db *db;
	struct settings *settings;
	struct link *link;
	struct volumes *volumes;
	struct lister *lister;
	struct pool *pool;
	struct cache *cache;
	struct content *content;
	struct oplog *log;
	struct sender *sender;
	struct hoard *hoard;
	struct fs *fs;
};

/* Serves the calls that arrive on `control`. */
struct commands *commands_new(const struct commands_parts *parts, struct control *control);

/* Ends the calls of `stage` and `trace`, because the mount is ending. */
void commands_stop(struct commands *commands);
void commands_free(struct commands *commands); /* after `control` and `fs` */

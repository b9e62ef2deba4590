/*
 * The path under which a user knows each op.
 *
 * That is the file's path on the mount, or for a removed file the one that it had before. Making, moving or
 * removing one name of a file with hard links belongs to that name, and all else to the file's main name.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* Remembers its answers, so it is good only until the log or the mirror changes. It owns the strings. */
typedef struct op_paths OpPaths;

struct op_paths *op_paths_new(const struct oplog *log);
void op_paths_free(struct op_paths *paths);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(OpPaths, op_paths_free)

const char *op_paths_of_op(struct op_paths *paths, const struct op *op);
const char *op_paths_of_node(struct op_paths *paths, uint64_t ino);
const char *op_paths_of_dir_entry(struct op_paths *paths, const struct dir_entry *entry);

/* The ops that pass one name along form a chain: it is made or moved, moved again, and perhaps removed. */
const struct op *chain_first(const struct op *op);
const struct op *chain_last(const struct op *op);

/* Whether the name that the op's chain ends with is still there on the mount. */
bool chain_survives(const struct op *op);

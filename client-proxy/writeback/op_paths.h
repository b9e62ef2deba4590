/*
 * Works out the path by which a user knows each op, for `stagefs unsent` and `stagefs discard`.
 *
 * That is the file's path on the mount or, for a removed file, the path that it had before. If a file has
 * hard links, an op that adds, moves or removes one name belongs to that name. All its other ops belong to
 * its main name.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* A cache of paths, valid only until the log or the mirror changes. It owns the strings that it returns. */
typedef struct op_paths OpPaths;

struct op_paths *op_paths_new(const struct oplog *log);
void op_paths_free(struct op_paths *paths);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(OpPaths, op_paths_free)

/* These return a path relative to the mount's root, and never NULL. */
const char *op_paths_of_op(struct op_paths *paths, const struct op *op);
const char *op_paths_of_node(struct op_paths *paths, uint64_t ino);
const char *op_paths_of_dir_entry(struct op_paths *paths, const struct dir_entry *entry);

/*
 * A chain is the ops that follow one name of a node: it is created or renamed, renamed again, and perhaps
 * removed. These return the ends of the chain that `op` is in.
 */
const struct op *chain_first(const struct op *op);
const struct op *chain_last(const struct op *op);

/* Whether the name that the op's chain ends with is still there on the mount. */
bool chain_survives(const struct op *op);

/*
 * The patterns of a pump's --exclude. The pump enforces them, and the mount uses them to refuse a call that
 * the pump would refuse later. A set never changes, so any thread may use it. NULL is the empty set.
 */
#pragma once

#include "common/base/wire.h"

enum { EXCLUSIONS_MAX = 1000, EXCLUSION_LENGTH_MAX = 4096 };

struct exclusions;

/* `patterns` is a list for path_pattern.h, within the limits above. Returns NULL if it is NULL or empty. */
struct exclusions *exclusions_new(char *const *patterns);
void exclusions_free(struct exclusions *exclusions);

/* The body of MSG_EXCLUSIONS. exclusions_get returns NULL after bad input. */
void exclusions_put(GByteArray *out, const struct exclusions *exclusions);
struct exclusions *exclusions_get(struct reader *in);

/* The patterns, ending in NULL. */
const char *const *exclusions_patterns(const struct exclusions *exclusions);

/*
 * Whether `path` or a folder above it is excluded. With `ignore_case`, that includes every spelling which a
 * folder that ignores letter case may take for the same name.
 */
bool exclusions_match(const struct exclusions *exclusions, const char *path, bool ignore_case);

/* Whether what is excluded inside a folder depends on its being at `path`, as for "a" under "/a/secret". */
bool exclusions_depend_on(const struct exclusions *exclusions, const char *path);

/*
 * Whether a node of `mode`'s type may get the path `to`, which is not excluded itself. `from` is its old
 * path, or NULL. Returns 0, or: -EXDEV for a folder whose move would change what is excluded inside it. mv
 * then copies it, name by name. -EACCES for a symlink in place of such a folder, which would lead excluded
 * paths to files that are not.
 */
int exclusions_check_placing(const struct exclusions *exclusions, uint32_t mode, const char *from,
			     const char *to);

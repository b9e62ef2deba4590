/*
 * The export's volumes as the pump last described them: what each can hold, and whether it is there.
 * A pump of the first release describes none, and the export then counts as one volume with no limits.
 */
#pragma once

#include "client-proxy/link/link.h"
#include "common/proto/volume_info.h"

/* `record` is a struct volume_info. The rest is the disk's last answer to statfs. */
#define VOLUMES_SCHEMA                                                                           \
	"CREATE TABLE volumes(root INTEGER PRIMARY KEY, record, size, free, available, inodes, " \
	"inodes_free);"

/* Borrowed until the loop runs again. */
struct volume {
	uint64_t root; /* the desktop's id of its top folder */
	char *path;
	enum volume_state state;
	struct volume_traits traits;
	int64_t suspected_until, trouble_began, trouble_seen;
	int64_t measured; /* when the pump was last asked about its disk */
};

struct volumes;

struct volumes *volumes_new(struct loop *loop, struct db *db, struct link *link);
void volumes_free(struct volumes *volumes);

/* Calls `changed` whenever an answer below may have changed. */
void volumes_watch(struct volumes *volumes, task_fn changed, void *context);
void volumes_unwatch(struct volumes *volumes, const void *context);

const GPtrArray *volumes_all(const struct volumes *volumes); /* struct volume; the export's own is first */

/* Whether any volume has one of these VOLUME_ flags. This saves looking a node's volume up. */
bool volumes_any(const struct volumes *volumes, uint32_t flags);

/* The volume that a node of the mirror is on, or was on when it lost its name. */
struct volume *volumes_of(const struct volumes *volumes, uint64_t ino);

/* The volume that keeps the node out of reach: its own, or one that its own is mounted in. Or NULL. */
const struct volume *volumes_absent(const struct volumes *volumes, uint64_t ino);
bool volumes_all_present(const struct volumes *volumes);
bool volume_is_absent(const struct volume *volume);

/*
 * Call this when the pump answers VOLUME_UNAVAILABLE, which can overtake its report on the volume. Returns
 * false if no volume explains that.
 */
bool volumes_suspect(struct volumes *volumes, uint64_t ino);

/* True for the first seconds in which a volume does not answer, as a disk may only be spinning up. */
bool volumes_may_return(const struct volumes *volumes, const struct volume *volume);

/* Calls `call` once, at the next change. Only while some volume may return. */
void volumes_await(struct volumes *volumes, task_fn call, void *context);

/* The ENTRY_ flags that tell the mirror how to recognise this entry of `folder`. */
unsigned volumes_entry_flags(const struct volumes *volumes, uint64_t folder, const struct attr *attr);

/* Every folder has been listed, so no id from a pump of the first release is left. */
void volumes_note_all_listed(struct volumes *volumes);

/* In the order of the pump's reply to MSG_STATFS. All are 0 if it was never asked. */
enum { DISK_SIZE, DISK_FREE, DISK_AVAILABLE, DISK_INODES, DISK_INODES_FREE, DISK_FIGURES };
void volumes_get_disk(const struct volumes *volumes, uint64_t root, uint64_t figures[DISK_FIGURES]);
void volumes_set_disk(struct volumes *volumes, uint64_t root, const uint64_t figures[DISK_FIGURES]);

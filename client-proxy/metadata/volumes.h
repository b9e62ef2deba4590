/*
 * The export's volumes (the file systems mounted in it) as the pump last described them: what each
 * supports, and whether it is present. They are stored in the database, so they are known offline too.
 * Everything here belongs to the loop's thread.
 *
 * A pump of the first release describes none. The export then counts as one volume with no limits.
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
	/* By clock_now: the end of volumes_suspect's effect, and the start and last sign of an outage. */
	int64_t suspected_until, outage_began, outage_seen;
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

/* The absent volume that makes the node unreachable: its own, or one further up. NULL if there is none. */
const struct volume *volumes_absent(const struct volumes *volumes, uint64_t ino);
bool volumes_all_present(const struct volumes *volumes);
bool volume_is_absent(const struct volume *volume);

/*
 * Call when a request for `ino` fails with VOLUME_UNAVAILABLE. That reply can arrive before the pump's
 * report on the volume, so the volume is treated as absent for a moment. Returns false if the node is on
 * the export's own volume, which is never absent.
 */
bool volumes_suspect(struct volumes *volumes, uint64_t ino);

/* True for the first seconds in which a volume does not answer, as a disk may only be spinning up. */
bool volumes_may_return(const struct volumes *volumes, const struct volume *volume);

/* Calls `call` once, at the next change. Use it only while volumes_may_return is true for some volume. */
void volumes_await(struct volumes *volumes, task_fn call, void *context);

/* The ENTRY_ flags that tell the mirror how to recognise this entry of `folder`. */
unsigned volumes_entry_flags(const struct volumes *volumes, uint64_t folder, const struct attr *attr);

/* Call once every folder has been listed. The mirror then has no ids from a first-release pump left. */
void volumes_note_all_listed(struct volumes *volumes);

/* A volume's stored statfs figures, in the order of the reply to MSG_STATFS. All are 0 until first set. */
enum { DISK_SIZE, DISK_FREE, DISK_AVAILABLE, DISK_INODES, DISK_INODES_FREE, DISK_FIGURES };
void volumes_get_disk(const struct volumes *volumes, uint64_t root, uint64_t figures[DISK_FIGURES]);
void volumes_set_disk(struct volumes *volumes, uint64_t root, const uint64_t figures[DISK_FIGURES]);

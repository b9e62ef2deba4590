#include "client-proxy/mount/migrations.h"

#include "client-proxy/cache/digests.h"
#include "client-proxy/cache/holes.h"
#include "client-proxy/cache/recheck.h"
#include "client-proxy/hoard/evicted_files.h"
#include "client-proxy/hoard/hoard.h"
#include "client-proxy/metadata/file_index.h"
#include "client-proxy/metadata/successors.h"
#include "client-proxy/metadata/xattr_rows.h"
#include "client-proxy/surrogates/portions.h"
#include "client-proxy/surrogates/retired_folders.h"
#include "client-proxy/surrogates/spare_tickets.h"
#include "client-proxy/surrogates/told_parts.h"
#include "client-proxy/surrogates/used_parts.h"
#include "client-proxy/writeback/conflicts.h"
#include "client-proxy/writeback/journal.h"
#include "client-proxy/writeback/locked_changes.h"

#define META(key) "(SELECT value FROM meta WHERE key = CAST('" key "' AS BLOB))"

/* The schemas that are named here are released, so a change to one needs a further script. */
static char *version_1(void)
{
	return g_strconcat(
		META_SCHEMA MIRROR_SCHEMA CACHE_SCHEMA CONTENT_SCHEMA JOURNAL_SCHEMA CONFLICTS_SCHEMA,
		POOL_SCHEMA, ";" FILE_INDEX_SCHEMA, HOARD_SCHEMA, NULL);
}

/* Adds volumes and digests. The one disk's figures move out of `meta`, and the mirror's ids count as old. */
/* clang-format off */
static const char VERSION_2[] =
	VOLUMES_SCHEMA DIGESTS_SCHEMA SUCCESSORS_SCHEMA DOUBTS_SCHEMA CONFLICT_SOURCES_SCHEMA TICKETS_SCHEMA_2
	HOLES_SCHEMA JOURNAL_ZEROES_SCHEMA JOURNAL_SLOTS_SCHEMA
	PORTIONS_SCHEMA USED_PARTS_SCHEMA
	BUCKETS_SCHEMA RETIRED_FOLDERS_SCHEMA
	SPARE_TICKETS_SCHEMA TOLD_PARTS_SCHEMA
	OLD_CHUNKS_SCHEMA CACHE_SLOTS_SCHEMA RECHECK_SCHEMA
	EVICTED_SCHEMA
	XATTRS_SCHEMA JOURNAL_XATTRS_SCHEMA
	LOCKED_CHANGES_SCHEMA
	"INSERT INTO volumes VALUES(1, NULL, " META("disk size") ", " META("disk free") ", "
		META("disk available") ", " META("inodes") ", " META("inodes free") ");"
	"DELETE FROM meta WHERE CAST(key AS TEXT) IN"
	" ('disk size', 'disk free', 'disk available', 'inodes', 'inodes free');"
	"INSERT INTO meta SELECT CAST('old ids' AS BLOB), 1 FROM entries LIMIT 1";
/* clang-format on */

char **state_migrations(void)
{
	char *scripts[] = {version_1(), g_strdup(VERSION_2), NULL};
	return g_memdup2(scripts, sizeof scripts);
}

#include "client-proxy/metadata/listings.h"

#include <string.h>

#include "client-proxy/metadata/validity.h"
#include "client-proxy/state/state.h"

/* Removes what the mirror has after the last name merged and before `name`, or to the end with NULL. */
static void remove_skipped(struct mirror *mirror, struct db *db, const struct merge *merge, const char *name)
{
	while (merge->had_entries && !state_is_broken(db)) {
		g_autofree char *next = db_string(
			db, "SELECT name FROM entries WHERE folder = ? AND name > ? ORDER BY name LIMIT 1",
			"is", merge->folder, merge->last);
		if (!next || (name && strcmp(next, name) >= 0))
			return;
		mirror_set_entry(mirror, merge->folder, next, &(struct attr){0}, 0);
	}
}

static void begin(struct mirror *mirror, struct db *db, struct merge *merge, const struct listing *listing)
{
	struct validity validity;
	*merge = (struct merge){.folder = mirror_find(db, listing->id)};
	if (!validity_get(db, merge->folder, &validity))
		merge->folder = 0;
	if (!merge->folder || listing->error)
		return;
	merge->first_listing = !validity.listed;
	merge->had_entries = !(listing->flags & LISTING_SAME) &&
			     db_int(db, "SELECT 1 FROM entries WHERE folder = ?", "i", merge->folder);
	mirror_set_folder(mirror, merge->folder, &listing->self);
}

void listings_merge(struct mirror *mirror, struct db *db, const struct volumes *volumes, struct merge *merge,
		    const struct listing *listing, struct reader *in)
{
	if (listing->flags & LISTING_FIRST || listing->error)
		begin(mirror, db, merge, listing);
	for (const char *name; *(name = wire_get_string(in, NAME_LENGTH_MAX));) {
		struct attr attr;
		attr_get(in, &attr);
		wire_require(in, attr.id && name_is_valid(name) && strcmp(name, merge->last) > 0);
		if (in->failed)
			return;
		remove_skipped(mirror, db, merge, name);
		if (merge->folder)
			mirror_set_entry(mirror, merge->folder, name, &attr,
					 (merge->first_listing ? ENTRY_FIRST_LISTING : 0) |
						 volumes_entry_flags(volumes, merge->folder, &attr));
		g_strlcpy(merge->last, name, sizeof merge->last);
	}
	if (listing->flags & LISTING_LAST && !in->failed)
		remove_skipped(mirror, db, merge, NULL);
}

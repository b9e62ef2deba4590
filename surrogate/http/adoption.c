#include "surrogate/http/adoption.h"

#include <errno.h>
#include <string.h>

struct adopted_blob {
	const struct blob_holder *holder; /* NULL unless it is still to be linked or copied */
	uint32_t size;
};

struct adoption {
	struct disk *disk;
	struct tenant *tenant;
	const uint8_t *id, *hashes;
	unsigned disk_flags;
	size_t count;
	uint8_t *held;
	outcome_fn done;
	void *context;
	GArray *holders;
	GByteArray *damaged; /* the ids of tenants that turned out to have a damaged blob */
	bool copying;	     /* the second round, for the blobs that could not be linked */
	struct disk_usage room, added;
	struct adopted_blob blobs[];
};

static const uint8_t *hash_at(const struct adoption *adoption, size_t index)
{
	return adoption->hashes + index * BLOB_HASH_SIZE;
}

static uint32_t size_in(struct adoption *adoption, const uint8_t *id, size_t index, unsigned flags)
{
	ssize_t size = disk_find_blob(adoption->disk, id, hash_at(adoption, index), flags);
	if (size == -EUCLEAN)
		g_byte_array_append(adoption->damaged, id, SURROGATE_ID_SIZE);
	return MAX(size, 0);
}

/* The index at which this hash first appears in the request. */
static size_t first_mention(const struct adoption *adoption, size_t index)
{
	size_t first = 0;
	while (memcmp(hash_at(adoption, first), hash_at(adoption, index), BLOB_HASH_SIZE) != 0)
		first++;
	return first;
}

/* Each search starts at the tenant that had the last blob, since most likely it has them all. */
static void search(void *context)
{
	struct adoption *adoption = context;
	const GArray *holders = adoption->holders;
	guint at = 0;
	for (size_t i = 0; i < adoption->count; i++) {
		struct adopted_blob *blob = &adoption->blobs[i];
		if (first_mention(adoption, i) != i)
			continue;
		if (size_in(adoption, adoption->id, i, adoption->disk_flags))
			adoption->held[i] = BLOB_HELD_BEFORE;
		else
			adoption->held[i] = BLOB_LACKING;
		for (guint tried = 0; !adoption->held[i] && !blob->holder && tried < holders->len; tried++) {
			const struct blob_holder *holder = &g_array_index(holders, struct blob_holder, at);
			blob->size = size_in(adoption, holder->id, i, holder->disk_flags);
			if (blob->size)
				blob->holder = holder;
			else
				at = (at + 1) % holders->len;
		}
	}
}

static void finish(struct adoption *adoption, int error)
{
	for (size_t i = 0; i < adoption->count; i++)
		if (first_mention(adoption, i) != i)
			adoption->held[i] =
				adoption->held[first_mention(adoption, i)] ? BLOB_HELD_BEFORE : BLOB_LACKING;
	adoption->done(adoption->context, error);
	g_array_unref(adoption->holders);
	g_byte_array_unref(adoption->damaged);
	g_free(adoption);
}

static void take_blobs(void *context)
{
	struct adoption *adoption = context;
	for (size_t i = 0; i < adoption->count; i++) {
		struct adopted_blob *blob = &adoption->blobs[i];
		if (!blob->holder)
			continue;
		/* Another request may have stored it since the search. */
		if (disk_find_blob(adoption->disk, adoption->id, hash_at(adoption, i), 0) > 0) {
			adoption->held[i] = BLOB_HELD_BEFORE;
			blob->holder = NULL;
			continue;
		}
		int error = (adoption->copying ? disk_copy_blob : disk_link_blob)(
			adoption->disk, blob->holder->id, adoption->id, hash_at(adoption, i));
		uint64_t charge = surrogate_charge(blob->size);
		if (!error)
			disk_usage_add(&adoption->added,
				       (struct disk_usage){charge, 1, adoption->copying ? 0 : charge});
		adoption->held[i] = error ? BLOB_LACKING : BLOB_ADOPTED;
		if (error != -EOPNOTSUPP || adoption->copying)
			blob->holder = NULL;
	}
}

static void reserve(void *context);

static void on_taken(void *context)
{
	struct adoption *adoption = context;
	tenant_release(adoption->tenant, adoption->room);
	tenant_account(adoption->tenant, adoption->added, (struct disk_usage){0});
	adoption->added = (struct disk_usage){0};
	adoption->copying = true;
	reserve(adoption);
}

static void reserve(void *context)
{
	struct adoption *adoption = context;
	uint64_t bytes = 0;
	for (size_t i = 0; i < adoption->count; i++)
		bytes += adoption->blobs[i].holder ? surrogate_charge(adoption->blobs[i].size) : 0;
	adoption->room = (struct disk_usage){.bytes = bytes, .shared = adoption->copying ? 0 : bytes};
	int error = bytes ? tenant_reserve(adoption->tenant, adoption->room) : 0;
	if (error == -EAGAIN)
		tenant_wait(adoption->tenant, reserve, adoption);
	else if (error || !bytes)
		finish(adoption,
		       adoption->copying ? 0 : error); /* blobs with no room for a copy are lacking */
	else
		tenant_run(adoption->tenant, JOB_CHANGE, take_blobs, on_taken, adoption);
}

static void on_searched(void *context)
{
	struct adoption *adoption = context;
	for (guint at = 0; at < adoption->damaged->len; at += SURROGATE_ID_SIZE) {
		struct tenant *owner =
			registry_find(tenant_registry(adoption->tenant), adoption->damaged->data + at);
		if (owner)
			tenant_note_lost_blob(owner, -EUCLEAN);
	}
	reserve(adoption);
}

void adoption_start(struct disk *disk, struct tenant *tenant, const uint8_t *hashes, size_t count,
		    uint8_t *held, outcome_fn done, void *context)
{
	struct adoption *adoption = g_malloc0(sizeof *adoption + count * sizeof *adoption->blobs);
	*adoption = (struct adoption){
		.disk = disk,
		.tenant = tenant,
		.id = tenant_session(tenant)->id,
		.hashes = hashes,
		.disk_flags = tenant_disk_flags(tenant),
		.count = count,
		.done = done,
		.context = context,
		.holders = tenant_other_holders(tenant),
		.damaged = g_byte_array_new(),
	};
	adoption->held = held;
	tenant_run(tenant, JOB_SEARCH, search, on_searched, adoption);
}

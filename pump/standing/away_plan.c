#include "pump/standing/away_plan.h"

#include <sodium.h>

#include "common/proto/estimates.h"
#include "pump/standing/part_store.h"

#define RACY_WAIT SECOND

/* Set beside FILE_FROM_PUMP for a file that the device's plan named, so that it never counts as a guess. */
#define FILE_FROM_FILL UINT64_C(1)

enum { FRESH_SHARE = 4 }; /* new guesses may take one part in so many of the quota from the device's files */

/* A file that the lease holds, or could. */
struct plan_entry {
	const struct surveyed_file *source; /* NULL if the file is gone */
	struct held_file held;		    /* `file` is 0 if nothing is held */
	bool is_shared;			    /* another lease has it, or the rest of it */
	bool is_in_fill;
	bool is_admitted, is_whole; /* what the plan gives it */
	uint64_t cost;
};

struct planning {
	const struct order_store *store;
	const struct survey *survey;
	struct away_plan *plan;
	GPtrArray *entries;  /* owns them */
	GPtrArray *ranked;   /* those with a source, in the survey's order */
	GPtrArray *admitted; /* best first */
	GHashTable *by_id;
	GStringChunk *paths;
	bool takes_new, fills;
	uint64_t quota, used, guesses_left;
	int64_t now, new_after;
};

static void add_held(void *context, const struct held_file *held)
{
	struct planning *planning = context;
	struct plan_entry *entry = g_new0(struct plan_entry, 1);
	entry->held = *held;
	entry->held.path = g_string_chunk_insert(planning->paths, held->path);
	g_ptr_array_add(planning->entries, entry);
	if (held->id)
		g_hash_table_insert(planning->by_id, &entry->held.id, entry);
}

/* A file that has taken the path of one that is gone inherits its parts, as it does on the device. */
static GHashTable *find_donors(const struct planning *planning)
{
	GHashTable *donors = g_hash_table_new(g_str_hash, g_str_equal);
	for (guint i = 0; i < planning->entries->len; i++) {
		struct plan_entry *entry = planning->entries->pdata[i];
		if (!entry->source && entry->held.id && *entry->held.path)
			g_hash_table_insert(donors, (char *)entry->held.path, entry);
	}
	return donors;
}

/* Gives each surveyed file an entry. Of a file with several names, the best is used. */
static void match_files(struct planning *planning, GHashTable *elsewhere)
{
	const GArray *files = planning->survey->files;
	for (guint i = 0; i < files->len; i++) {
		const struct surveyed_file *file = &g_array_index(files, struct surveyed_file, i);
		struct plan_entry *entry = g_hash_table_lookup(planning->by_id, &file->attr.id);
		if (entry && !entry->source)
			entry->source = file;
	}
	g_autoptr(GHashTable) donors = find_donors(planning);
	for (guint i = 0; i < files->len; i++) {
		const struct surveyed_file *file = &g_array_index(files, struct surveyed_file, i);
		struct plan_entry *entry = g_hash_table_lookup(planning->by_id, &file->attr.id);
		if (!entry) {
			entry = g_hash_table_lookup(donors, file->path);
			if (!entry)
				g_ptr_array_add(planning->entries, entry = g_new0(struct plan_entry, 1));
			entry->source = file;
			g_hash_table_insert(planning->by_id, (void *)&file->attr.id, entry);
		}
		if (entry->source != file)
			continue;
		entry->is_shared = file_set_has(elsewhere, file->attr.id, file->path);
		g_ptr_array_add(planning->ranked, entry);
	}
}

/* If the file is still changing, notes when it may be quiet. A ctime far in the future says nothing. */
static bool is_quiet(const struct planning *planning, const struct attr *attr)
{
	int64_t settle = planning->fills ? 0 : planning->store->terms.settle, now = planning->now;
	bool is_settled = attr->ctime <= now - settle || attr->ctime > now + MINUTE;
	if (is_settled && !(attr->flags & ATTR_RACY))
		return true;
	int64_t at = is_settled ? now + RACY_WAIT : attr->ctime + settle;
	planning->plan->quiet_at = planning->plan->quiet_at ? MIN(planning->plan->quiet_at, at) : at;
	return false;
}

static bool was_whole(const struct plan_entry *entry)
{
	return entry->held.file && entry->held.sums.bytes >= entry->held.size;
}

static bool is_from_device(const struct plan_entry *entry)
{
	return entry->held.file &&
	       (!(entry->held.file & FILE_FROM_PUMP) || entry->held.file & FILE_FROM_FILL);
}

/* Gives the file `cost` in all, if that fits under `limit`. */
static bool grant(struct planning *planning, struct plan_entry *entry, uint64_t cost, uint64_t limit)
{
	if (planning->used - entry->cost + cost > limit) {
		planning->plan->is_full |= limit == planning->quota;
		return false;
	}
	planning->used += cost - entry->cost;
	entry->cost = cost;
	if (!entry->is_admitted)
		g_ptr_array_add(planning->admitted, entry);
	entry->is_admitted = true;
	return true;
}

static bool admit_whole(struct planning *planning, struct plan_entry *entry, uint64_t limit)
{
	const struct attr *attr = &entry->source->attr;
	bool may_grow = was_whole(entry) || (!entry->is_shared && (planning->takes_new || entry->held.file));
	if (entry->is_whole || !may_grow || (!entry->held.file && !is_quiet(planning, attr)))
		return false;
	uint64_t cost = entry->held.sums.cost + estimate_rest(attr, entry->held.sums);
	entry->is_whole = grant(planning, entry, MIN(cost, placement_estimate(attr->size)), limit);
	return entry->is_whole;
}

/* A file of several parts is cut short if need be, rather than dropped for a smaller one. */
static void admit_held(struct planning *planning, struct plan_entry *entry, uint64_t limit)
{
	if (!entry->held.file || entry->is_admitted || grant(planning, entry, entry->held.sums.cost, limit))
		return;
	if (limit == planning->quota && limit - planning->used >= placement_estimate(PART_SIZE))
		grant(planning, entry, limit - planning->used, limit);
}

static void admit_wanted(struct planning *planning, struct plan_entry *entry)
{
	if (!admit_whole(planning, entry, planning->quota))
		admit_held(planning, entry, planning->quota);
}

/* Keeps a file as the device had it: whole, or in part. */
static void admit_kept(struct planning *planning, struct plan_entry *entry)
{
	if (was_whole(entry))
		admit_wanted(planning, entry);
	else
		admit_held(planning, entry, planning->quota);
}

static void admit_guess(struct planning *planning, struct plan_entry *entry, uint64_t limit)
{
	const struct attr *attr = &entry->source->attr;
	if (entry->held.file) {
		if (!admit_whole(planning, entry, limit))
			admit_held(planning, entry, limit);
	} else if (planning->store->terms.flags & STANDING_BY_RECENT && attr->ctime > planning->new_after &&
		   attr->size <= planning->guesses_left && admit_whole(planning, entry, limit)) {
		planning->guesses_left -= attr->size;
	}
}

#define EACH_ENTRY(entry, array)                 \
	for (guint i = 0; i < (array)->len; i++) \
		for (struct plan_entry * (entry) = (array)->pdata[i]; (entry); (entry) = NULL)

static void admit_all(struct planning *planning, GBytes *fill)
{
	int64_t horizon = planning->survey->horizon;
	EACH_ENTRY(entry, planning->ranked)
		if (entry->source->role != IN_NO_ROLE)
			admit_whole(planning, entry, planning->quota);
	EACH_ENTRY(entry, planning->ranked)
		if (entry->source->role != IN_NO_ROLE)
			admit_held(planning, entry, planning->quota);
	struct reader ids =
		fill ? wire_reader(g_bytes_get_data(fill, NULL), g_bytes_get_size(fill)) : (struct reader){0};
	while (wire_more(&ids)) {
		struct plan_entry *entry =
			g_hash_table_lookup(planning->by_id, &(uint64_t){wire_get_u64(&ids)});
		if (!entry || !entry->source)
			continue;
		entry->is_in_fill = true;
		admit_wanted(planning, entry);
	}
	/* The device passed over a newer file, so it staged these for a better reason than their age. */
	EACH_ENTRY(entry, planning->ranked)
		if (is_from_device(entry) && entry->source->attr.mtime <= horizon)
			admit_kept(planning, entry);
	EACH_ENTRY(entry, planning->entries)
		if (!entry->source && !planning->survey->is_complete)
			admit_held(planning, entry, planning->quota);
	uint64_t fresh_limit = MIN(planning->used + planning->quota / FRESH_SHARE, planning->quota);
	EACH_ENTRY(entry, planning->ranked)
		if (!is_from_device(entry) && entry->source->attr.mtime > horizon)
			admit_guess(planning, entry, fresh_limit);
	EACH_ENTRY(entry, planning->ranked)
		if (is_from_device(entry))
			admit_kept(planning, entry);
	EACH_ENTRY(entry, planning->ranked)
		admit_guess(planning, entry, planning->quota);
}

/* Not the file's id: its parts may pass to a successor, and the id to yet another file. */
static uint64_t new_file_number(const struct plan_entry *entry)
{
	uint64_t number;
	randombytes_buf(&number, sizeof number);
	return (number & ~FILE_FROM_FILL) | FILE_FROM_PUMP | (entry->is_in_fill ? FILE_FROM_FILL : 0);
}

static void list_jobs(struct planning *planning)
{
	EACH_ENTRY(entry, planning->admitted) {
		const struct surveyed_file *source = entry->source;
		if (!source ||
		    (entry->held.version == source->attr.version && (was_whole(entry) || !entry->is_whole)) ||
		    !is_quiet(planning, &source->attr))
			continue;
		struct away_job job = {.source = source,
				       .file = entry->held.file ? entry->held.file : new_file_number(entry),
				       .held_parts_only = !entry->is_whole,
				       .is_guess = !entry->held.file && source->role == IN_NO_ROLE &&
						   !planning->fills};
		g_array_append_val(planning->plan->jobs, job);
	}
}

static void evict(struct planning *planning, const struct plan_entry *entry, uint64_t cost)
{
	g_array_append_vals(planning->plan->evictions, &(struct away_eviction){entry->held.file, cost}, 1);
}

/* A file that the plan leaves out stays while there is room. Those that are gone go first, then the lowest.
 */
static void list_evictions(struct planning *planning)
{
	g_autoptr(GPtrArray) spare = g_ptr_array_new();
	uint64_t total = planning->used;
	EACH_ENTRY(entry, planning->ranked)
		if (entry->held.file && !entry->is_admitted)
			g_ptr_array_add(spare, entry);
	EACH_ENTRY(entry, planning->entries)
		if (!entry->source && !entry->is_admitted)
			g_ptr_array_add(spare, entry);
	EACH_ENTRY(entry, spare)
		total += entry->held.sums.cost;
	for (guint left = spare->len; left && total > planning->quota; left--) {
		const struct plan_entry *entry = spare->pdata[left - 1];
		evict(planning, entry, MIN(entry->held.sums.cost, total - planning->quota));
		total -= entry->held.sums.cost;
	}
	EACH_ENTRY(entry, planning->admitted)
		if (!entry->is_whole && entry->cost < entry->held.sums.cost)
			evict(planning, entry, entry->held.sums.cost - entry->cost);
}

/* The files of the other leases that new files go to. One copy among those leases is enough. */
static GHashTable *files_elsewhere(const struct planning *planning, const struct standing_lease *lease)
{
	const struct standing_terms *terms = &planning->store->terms;
	GHashTable *set = file_set_new();
	for (uint32_t i = 0; !planning->fills && i < terms->lease_count; i++)
		if (&terms->leases[i] != lease && terms->leases[i].takes_new)
			file_set_add_lease(set, planning->store->db, terms->leases[i].target.lease);
	return set;
}

void away_plan_make(const struct order_store *store, const struct standing_lease *lease, uint64_t quota,
		    const struct survey *survey, struct away_plan *plan)
{
	*plan = (struct away_plan){.jobs = g_array_new(FALSE, FALSE, sizeof(struct away_job)),
				   .evictions = g_array_new(FALSE, FALSE, sizeof(struct away_eviction)),
				   .is_full = survey->is_cut};
	g_autoptr(GBytes) fill = order_store_fill(store, lease->target.lease);
	g_autoptr(GPtrArray) entries = g_ptr_array_new_with_free_func(g_free);
	g_autoptr(GPtrArray) ranked = g_ptr_array_new();
	g_autoptr(GPtrArray) admitted = g_ptr_array_new();
	g_autoptr(GHashTable) by_id = g_hash_table_new(g_int64_hash, g_int64_equal);
	g_autoptr(GStringChunk) paths = g_string_chunk_new(4096);
	uint64_t budget = store->terms.guesses == UINT64_MAX ? quota : store->terms.guesses;
	struct planning planning = {
		.store = store,
		.survey = survey,
		.plan = plan,
		.entries = entries,
		.ranked = ranked,
		.admitted = admitted,
		.by_id = by_id,
		.paths = paths,
		.takes_new = lease->takes_new || fill,
		.fills = fill,
		.quota = quota,
		.guesses_left = fill ? UINT64_MAX : budget - MIN(order_store_guessed(store), budget),
		.now = clock_wall(),
		.new_after = fill ? INT64_MIN : order_store_began(store),
	};
	part_store_each_file(store->db, lease->target.lease, add_held, &planning);
	g_autoptr(GHashTable) elsewhere = files_elsewhere(&planning, lease);
	match_files(&planning, elsewhere);
	admit_all(&planning, fill);
	list_jobs(&planning);
	if (plan->jobs->len)
		list_evictions(&planning);
}

void away_plan_clear(struct away_plan *plan)
{
	g_clear_pointer(&plan->jobs, g_array_unref);
	g_clear_pointer(&plan->evictions, g_array_unref);
}
